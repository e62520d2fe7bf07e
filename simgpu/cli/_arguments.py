"""Every command's arguments."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from simgpu import __version__

_SHARED: dict[str, dict[str, Any]] = {
    "--alpha": {"type": float, "default": 0.05, "metavar": "A", "help": "the FDR (default 0.05)"},
    "--backend": {"help": "numpy (the default), cupy, jax, or auto"},
    "--json": {"action": "store_true", "help": "print the summary as JSON"},
    "--replications": {"type": int, "metavar": "N"},
}
_TAKE_COLUMNS = ("--p2", "--p1", "--covariate", "--by", "--where", "--on")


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
    command = _command(commands, "table", text, "--alpha", "--backend", "--json")
    command.epilog = (
        "With --covariate, a discovery is a claim about the p-value alone. With --p1, it means "
        "that the prior or the primary p-value is non-null. A COLUMN is a name, or a number from 1."
    )
    add = command.add_argument
    add(
        "file",
        metavar="FILE",
        help="text (also compressed), Parquet, xlsx or xls; - for standard input",
    )
    add("--p2", required=True, metavar="COLUMN", help="the primary p-values")
    add(
        "-o", "--output", required=True, metavar="OUT", help=".csv, .tsv, .gz, .parquet, .xlsx or -"
    )
    add("--plot", metavar="FILE", help="also draw the fit, as .png, .pdf or .svg")
    add("--prefix", default="", metavar="TEXT", help="put this before the new columns' names")
    repeated = {"action": "append", "default": [], "metavar": "COLUMN"}

    add = command.add_argument_group("the prior").add_argument
    add("--covariate", **repeated, help="side information: numbers or labels; repeatable")
    add("--p1", metavar="COLUMN", help="preliminary p-values, in place of a covariate")
    add("--method", help="covariate or guarded (the defaults), parametric or nonparametric")
    add(
        "--promising",
        choices=("large", "small"),
        help="which covariates are, if --method ranks them",
    )
    add("--join", metavar="FILE", help="take the prior's columns from this table")
    add(
        "--on",
        metavar="COLUMN",
        help="the ids that match the two tables' rows; OURS=ITS if they differ",
    )

    add = command.add_argument_group("what the table means").add_argument
    add("--scale", default="p", help="what --p2 and --p1 hold: p (the default), z or neglog10")
    add("--p1-scale", metavar="SCALE", help="what --p1 holds, if that differs")
    add("--tail", help="for z: positive (the default), negative or two")
    add("--by", **repeated, help="a separate analysis for each value; repeatable")
    add(
        "--where",
        **repeated | {"metavar": "COLUMN=VALUE"},
        help="test only such rows; also !=; repeatable",
    )
    add("--n-tests", type=int, metavar="N", help="the file is the top of a list of N tests")

    add = command.add_argument_group("reading the file").add_argument
    add("--bounds", action="store_true", help="read a bound such as <0.0001 as that number")
    add("--sheet", metavar="NAME", help="the sheet of a workbook that has several")
    add("--encoding", metavar="NAME", help="the text encoding, such as cp1251, if not detected")
    add(
        "--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, if it is ambiguous"
    )


def with_dashed_names(arguments: Sequence[str]) -> list[str]:
    """argparse would take a column such as -log10(p) for a flag, unless = joins it to its own."""
    joined: list[str] = []
    for argument in arguments:
        is_name = (
            argument.startswith("-")
            and not argument.startswith("--")
            and argument not in ("-o", "-h")
        )
        if is_name and joined and joined[-1] in _TAKE_COLUMNS:
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def _brain_command(commands: Any, name: str, text: str) -> Any:
    """A command with the flags that maps and groups share. Returns its ``add_argument``."""
    add = _command(commands, name, text, "--alpha", "--backend", "--json", folder=True).add_argument
    add(
        "--mask", action="append", metavar="M", help="the voxels to test; twice for two hemispheres"
    )
    add("--tail", default="two", help="two (the default), positive or negative")
    add(
        "--mesh",
        nargs="+",
        action="extend",
        metavar="SURFACE",
        help="for surface data: each hemisphere's mesh, or fsaverage5",
    )
    add(
        "--min-cluster",
        type=int,
        default=1,
        metavar="N",
        help="list and draw only clusters of N or more",
    )
    add(
        "--background",
        metavar="IMAGE",
        help="anatomy to draw on (default: the template, if it fits)",
    )
    return add


def _group(commands: Any) -> None:
    add = _brain_command(commands, "group", "test subjects' contrast images by resampling")
    add("images", nargs="+", metavar="IMG", help="one image for each subject, or one 4-D image")
    add("--groups", metavar="FILE", help="one of two labels for each subject, a line each")
    add("--permutations", type=int, default=1000, metavar="N", help="resamples (default 1000)")
    add("--seed", type=int, default=0, metavar="N", help="of the resamples (default 0)")
    add("--max-memory", type=int, metavar="BYTES", help="working memory for a batch of resamples")


def _map(commands: Any) -> None:
    add = _brain_command(
        commands, "map", "threshold a brain map, with each voxel's neighbours as its prior"
    )
    add(
        "image",
        nargs="+",
        metavar="STAT",
        help="a statistic image, or one for each hemisphere; FILE[1] picks a sub-brick",
    )
    add("--stat", help="z, t, F, p, 1-p or neglog10, if the header does not say")
    add("--df", type=float, nargs="+", metavar="N", help="degrees of freedom: one for t, two for F")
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
    _group(commands)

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
