"""``simgpu table``."""

import json
import os
import stat
import sys
from argparse import Namespace
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import polars as pl

import simgpu
from simgpu._backend import resolve
from simgpu._tables.analysis import analyse
from simgpu._tables.read import read_table
from simgpu._tables.request import Condition, Request
from simgpu._tables.result import ADDED
from simgpu._tables.write import format_of, write_table
from simgpu._util.files import atomic, refuse_overwrite


def _request(options: Namespace) -> Request:
    if (options.join is None) != (options.on is None):
        raise ValueError("--join FILE and --on COLUMN go together.")
    ours, _, theirs = (options.on or "").partition("=")
    return Request(
        p2=options.p2,
        p1=options.p1,
        covariates=tuple(options.covariate),
        alpha=options.alpha,
        method=options.method,
        scale=options.scale,
        p1_scale=options.p1_scale,
        tail=options.tail,
        promising=options.promising,
        by=tuple(options.by),
        where=tuple(map(Condition.parse, options.where)),
        n_tests=options.n_tests,
        on=None if options.on is None else (ours, theirs or ours),
        bounds=options.bounds,
        decimal=options.decimal,
        backend=options.backend,
    )


def _check(options: Namespace) -> None:
    """Refuse what can be refused before the input is read."""
    resolve(options.backend)
    format_of(options.output)
    if options.plot and Path(options.plot).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot {options.plot} must end in .png, .pdf or .svg.")
    if options.plot and (options.by or options.n_tests):
        raise ValueError(
            "--plot shows one fit with a prior; use --where in place of --by, and no --n-tests."
        )
    inputs: list[str | int] = [path for path in (options.file, options.join) if path]
    if "-" in inputs:
        with suppress(OSError):  # Standard input may be the output file, redirected.
            inputs += [fd for fd in [sys.stdin.fileno()] if stat.S_ISREG(os.fstat(fd).st_mode)]
    refuse_overwrite([path for path in (options.output, options.plot) if path], inputs)


def _figure(result: Any, n_covariates: int) -> Any:
    from simgpu.plot._style import page

    if result is None:
        raise ValueError(
            "The covariate looks made from the test and is not used; leave --plot out."
        )
    if isinstance(result, simgpu.SimResult):
        return simgpu.plot.overview(result, page(10, 7.5))
    return simgpu.plot.thresholds(
        result, page(12 if n_covariates > 1 else 7.5, 0.5 + 4 * -(-max(n_covariates, 1) // 2))
    )


def run(options: Namespace) -> int:
    request = _request(options)
    _check(options)
    table = read_table(options.file, request.columns, options.encoding, options.sheet)
    names = [options.prefix + name for name in ADDED]
    if taken := [name for name in table.names if name.strip() in names]:
        raise ValueError(
            f"The input already has a column {taken[0]!r}; pass --prefix, such as --prefix new_."
        )
    other = None if options.join is None else read_table(options.join, request.joined_columns)
    analysis = analyse(table, other, request)
    added = pl.DataFrame(dict(zip(names, analysis.added.values(), strict=True)), nan_to_null=True)

    with ExitStack() as stack:  # The plot appears only if the table does.
        if options.plot:
            figure = _figure(analysis.fitted.result, len(request.covariates))
            figure.savefig(stack.enter_context(atomic(options.plot)), dpi=130)
        write_table(table, added, options.output)

    stream = sys.stderr if options.output == "-" else sys.stdout
    if options.json:
        print(json.dumps(analysis.to_dict(), indent=2), file=stream)
    else:
        print(f"{analysis.summary()}\nWrote {added.height:,} rows to {options.output}", file=stream)
    return 0
