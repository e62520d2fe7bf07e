"""``simgpu table``."""

import json
import os
import stat
import sys
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import polars as pl

import simgpu
from simgpu._backend import NUMPY, resolve
from simgpu._method.step_up import LinearStepUp
from simgpu._tables import analysis
from simgpu._tables.read import read_table
from simgpu._tables.write import SEPARATORS, format_of, write_table
from simgpu._util.files import atomic, refuse_overwrite
from simgpu.plot._style import page

_ADDED = ("sim_pvalue", "qvalue", "rejected")


def _check(options: Namespace) -> None:
    """Refuse what can be refused before the input is read."""
    options.settings(options.method, options.alpha, None, 0.0)
    resolve(options.backend)
    format_of(options.output)
    if options.promising and options.covariate is None:
        raise ValueError("--promising applies to --covariate; a small --p1 is always promising.")
    if options.plot and Path(options.plot).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot {options.plot} must end in .png, .pdf or .svg.")
    inputs: list[str | int] = [options.file]
    if options.file == "-":
        with suppress(OSError):  # Standard input may be the output file, redirected.
            inputs = [fd for fd in [sys.stdin.fileno()] if stat.S_ISREG(os.fstat(fd).st_mode)]
    refuse_overwrite([path for path in (options.output, options.plot) if path], inputs)


def run(options: Namespace) -> int:
    _check(options)
    prior = options.p1 if options.covariate is None else options.covariate
    target = SEPARATORS.get(format_of(options.output))
    table = read_table(options.file, [options.p2, prior], options.encoding, options.sheet, target)
    names = [options.prefix + name for name in _ADDED]
    if taken := [name for name in table.names if name.strip() in names]:
        raise ValueError(
            f"The input already has a column {taken[0]!r}; pass --prefix, such as --prefix new_."
        )
    promising = None if options.covariate is None else options.promising or "large"
    p1, p2, scale, primary = analysis.columns(
        table, options.p2, prior, promising, options.scale, options.decimal
    )

    how = {"method": options.method, "scale": scale, "backend": options.backend}
    result = simgpu.sim_fdr(p1, p2, options.alpha, **how)
    with ThreadPoolExecutor(1) as pool:
        qvalues = pool.submit(lambda: result.qvalues)
        n_bh = int(LinearStepUp(primary[None, :], NUMPY).rejected(options.alpha).sum())
        _ = result.pvalues, qvalues.result()
    backend, result = result.backend, result.to_numpy()
    added = dict(zip(names, (result.pvalues, result.qvalues, result.rejected), strict=True))

    with ExitStack() as stack:  # The plot appears only if the table does.
        if options.plot:
            simgpu.plot.overview(result, page(10, 7.5)).savefig(
                stack.enter_context(atomic(options.plot)), dpi=130
            )
        write_table(table, pl.DataFrame(added, nan_to_null=True), options.output)

    stream = sys.stderr if options.output == "-" else sys.stdout
    if options.json:
        figures = {
            k: getattr(result, k).item()
            for k in ("n_tested", "n_rejected", "theta", "pi0", "threshold")
        }
        summary = {
            "simgpu": simgpu.__version__,
            "alpha": options.alpha,
            "method": options.method,
            "backend": backend,
        }
        summary |= {"rows": len(p2), **figures, "n_bh": n_bh, "rule": result.rule}
        summary |= {"diagnostics": result.diagnostics, "notes": table.notes}
        print(json.dumps(summary, indent=2), file=stream)
    else:
        lines = [
            result.summary(),
            f"{result.n_rejected:,} discoveries; BH on {options.p2} alone finds {n_bh:,}.",
        ]
        lines += (
            [f"{promising.capitalize()} values of {prior} were taken as promising."]
            if promising
            else []
        )
        print(
            *lines,
            *table.notes,
            f"Wrote {len(p2):,} rows to {options.output}",
            sep="\n",
            file=stream,
        )
    return 0
