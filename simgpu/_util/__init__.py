"""Errors, option checks, files and threads: what every part of the package uses."""
