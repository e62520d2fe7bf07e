"""Every command's arguments."""

import argparse
from typing import Any, NoReturn

from simgpu import __version__

_SHARED: dict[str, dict[str, Any]] = {
    "--alpha": {"type": float, "default": 0.05, "metavar": "A", "help": "the FDR (default 0.05)"},
    "--backend": {"help": "numpy (the default), cupy, jax, or auto"},
    "--json": {"action": "store_true", "help": "print the summary as JSON"},
    "--replications": {"type": int, "metavar": "N"},
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}\nSee {self.prog} --help.\n")


def _command(commands: Any, name: str, text: str, *shared: str, folder: bool = False) -> Any:
    # Abbreviations are off, since a flag added later could make one ambiguous.
    command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
    for flag in shared:
        command.add_argument(flag, **_SHARED[flag])
    if folder:
        command.add_argument("-o", "--output", required=True, metavar="DIR", help="output folder")
    return command


def _table(commands: Any) -> None:
    text = "add sim_pvalue, qvalue and rejected to a table of p-values"
    add = (
        command := _command(commands, "table", text, "--alpha", "--backend", "--json")
    ).add_argument
    command.epilog = "A discovery means that the prior or the primary p-value is non-null."
    add(
        "file",
        metavar="FILE",
        help="CSV, TSV (also gzipped), Parquet or xlsx; - for standard input",
    )
    add("--p2", required=True, metavar="COLUMN", help="the primary p-values")
    prior = command.add_mutually_exclusive_group(required=True)
    prior.add_argument("--p1", metavar="COLUMN", help="the preliminary p-values")
    prior.add_argument("--covariate", metavar="COLUMN", help="any number to rank the rows by")
    add("--promising", choices=("large", "small"), help="which covariates are (default large)")
    add("--method", default="guarded", help="guarded (the default), parametric or nonparametric")
    add(
        "-o", "--output", required=True, metavar="OUT", help=".csv, .tsv, .gz, .parquet, .xlsx or -"
    )
    add("--scale", default="p", help="what --p2 and --p1 hold: p (the default), z or neglog10")
    add("--prefix", default="", metavar="TEXT", help="put this before the new columns' names")
    add("--plot", metavar="FILE", help="also draw four panels, as .png, .pdf or .svg")
    add("--sheet", metavar="NAME", help="the sheet of a workbook that has several")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1251, if not detected")
    add(
        "--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, if it is ambiguous"
    )


def _map(commands: Any) -> None:
    text = "threshold a brain map, with each voxel's neighbours as its prior"
    add = _command(
        commands, "map", text, "--alpha", "--backend", "--json", folder=True
    ).add_argument
    add("image", metavar="STAT", help="a NIfTI or Analyze statistic image")
    add("--mask", metavar="M", help="a mask on the same grid (default: finite non-zero voxels)")
    add("--stat", help="z, t, F, p, 1-p or neglog10, if the header does not say")
    add("--df", type=float, nargs="+", metavar="N", help="degrees of freedom: one for t, two for F")
    add("--tail", default="two", help="two (the default), positive or negative")
    add("--method", default="signed", help="signed (the default), or paper")
    add("--neighbours", type=int, default=6, metavar="N", help="6 (the default), 18 or 26")
    add("--radius", type=float, metavar="MM", help="use all neighbours within this distance")
    add("--summary", default="mean", help="of the neighbours: mean (the default) or median")
    add("--prior", metavar="IMAGE", help="a z map, such as a localiser, in place of neighbours")


def build_parser() -> argparse.ArgumentParser:
    about = "False discovery rate control with a preliminary and a primary p-value per hypothesis."
    parser = _Parser(prog="simgpu", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"simgpu {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _command(commands, "demo", "analyse the bundled leukemia data, beside BH", "--backend")
    _table(commands)
    _map(commands)

    text = "run or resume a simulation study"
    add = _command(commands, "study", text, "--backend", "--replications", folder=True).add_argument
    add("design", metavar="DESIGN.toml")
    add("--scheduler", metavar="ADDRESS", help="run on this dask.distributed scheduler")
    add("--per-replication", action="store_true", help="also write replications.csv")

    text = "redo the paper's tables and figures"
    add = _command(
        commands, "reproduce", text, "--backend", "--replications", folder=True
    ).add_argument
    add(
        "items", nargs="*", metavar="ITEM", help="table2, table3, figure1 to figure12 (default all)"
    )

    _command(commands, "check", "compare a backend's answers and speed with NumPy's", "--backend")
    return parser
