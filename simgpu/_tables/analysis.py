"""From a table's columns to the inputs of `sim_fdr`."""

from typing import NamedTuple

import numpy as np

from simgpu._backend import NUMPY, HostArray
from simgpu._method.scales import SCALES, to_z
from simgpu._tables.numbers import Numbers, read_numbers, refuse
from simgpu._tables.table import Table, matches
from simgpu._util import checks
from simgpu.priors import prior_from_covariate


class Columns(NamedTuple):
    """p1 and p2 on one scale, and p2 as p-values."""

    p1: HostArray
    p2: HostArray
    scale: str
    primary: HostArray


def _on_scale(table: Table, name: str, scale: str, mark: str | None) -> Numbers:
    numbers = read_numbers(table, name, mark, grouped=False)
    bad = (numbers.values < 0) | ((numbers.values > 1) & (scale == "p"))
    if scale != "z" and bad.any():
        allowed = "is outside [0, 1]" if scale == "p" else "is negative"
        mend = "For z or -log10 p pass --scale; for a prior that is not a p-value, --covariate."
        refuse(table, table.column(name), int(bad.argmax()), f"{allowed}. {mend}")
    return numbers if scale == "p" else numbers._replace(tiny={})


def _as_z(numbers: Numbers, scale: str) -> HostArray:
    z: HostArray = -to_z(numbers.values[None, :], scale, NUMPY)[0]
    if numbers.tiny:
        z[list(numbers.tiny)] = -to_z(np.array([list(numbers.tiny.values())]), "neglog10", NUMPY)[0]
    return z


def columns(
    table: Table, p2: str, prior: str, promising: str | None, scale: str, mark: str | None
) -> Columns:
    """``promising`` is None when the prior is on the same scale as p2, and not a covariate."""
    checks.choice("scale", scale, SCALES)
    for name in (p2, prior):
        table.column(name)
    if matches(table.names, p2) == matches(table.names, prior):
        table.notes.append("The prior and the primary column are the same one.")
    second = _on_scale(table, p2, scale, mark)
    if promising is None:
        first = _on_scale(table, prior, scale, mark)
    else:
        covariate = read_numbers(table, prior, mark or second.mark, grouped=True).values
        # Untested rows are often the least promising, and ranking them would skew the rest's null.
        covariate = np.where(np.isnan(second.values), np.nan, covariate)
        first = Numbers(
            prior_from_covariate(covariate, promising == "large") if len(covariate) else covariate,
            None,
            {},
        )
    for name, numbers in ((p2, second), (prior, first)):
        if np.isnan(numbers.values).all():
            raise ValueError(f"Column {name!r} holds no number.")
    if scale == "p" and not first.tiny and not second.tiny:
        return Columns(first.values, second.values, "p", second.values)
    z1, z2 = _as_z(first, scale if promising is None else "p"), _as_z(second, scale)
    return Columns(z1, z2, "z", second.values if scale == "p" else NUMPY.ndtr(-z2))
