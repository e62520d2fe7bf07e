"""Datasets, masks and a design become checked arrays. Doubts about the input are raised here."""
