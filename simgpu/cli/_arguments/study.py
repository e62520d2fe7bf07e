"""The arguments of ``simgpu study``."""

from typing import Any

from simgpu.cli._arguments.common import add_command


def add_study(commands: Any) -> None:
    text = "run or resume a simulation study"
    add = add_command(
        commands, "study", text, "--backend", "--replications", folder=True
    ).add_argument
    add("design", metavar="DESIGN.toml", help="scenarios and procedures; a flag overrides its key")
    add("--precision", type=float, metavar="SE", help="stop at this error in FDR and power")
    add("--baseline", metavar="NAME", help="give each procedure's difference from this one")
    add("--scheduler", metavar="ADDRESS", help="run on this dask.distributed scheduler")
    add("--per-replication", action="store_true", help="also write replications.csv")
