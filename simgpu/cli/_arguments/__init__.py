"""Every command's arguments."""

import argparse
from typing import NoReturn

from simgpu import __version__
from simgpu.cli._arguments.brains import add_group, add_map
from simgpu.cli._arguments.common import add_command
from simgpu.cli._arguments.study import add_study
from simgpu.cli._arguments.table import add_table


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}\nSee {self.prog} --help.\n")


def build_parser() -> argparse.ArgumentParser:
    about = "False discovery rate control with side information: covariates, studies and images."
    parser = _Parser(prog="simgpu", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"simgpu {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    add_command(commands, "demo", "analyse the bundled leukemia data, beside BH", "--backend")
    add_table(commands)
    add_map(commands)
    add_group(commands)
    add_study(commands)

    text = "redo the paper's tables and figures"
    add = add_command(
        commands, "reproduce", text, "--backend", "--replications", folder=True
    ).add_argument
    add(
        "items", nargs="*", metavar="ITEM", help="table2, table3, figure1 to figure12 (default all)"
    )

    add_command(
        commands, "check", "compare a backend's answers and speed with NumPy's", "--backend"
    )
    return parser
