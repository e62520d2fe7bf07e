"""The arguments of ``simgpu table``."""

from collections.abc import Sequence
from typing import Any

from simgpu.cli._arguments.common import add_command

_TAKE_COLUMNS = ("--p2", "--p1", "--covariate", "--by", "--where", "--on")


def add_table(commands: Any) -> None:
    text = "add sim_pvalue, qvalue and rejected to a table of p-values"
    command = add_command(commands, "table", text, "--alpha", "--backend", "--json")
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
