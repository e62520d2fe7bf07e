"""From a table's columns to arrays of evidence, with doubts about what they were said to hold."""

import math
import re
from typing import NamedTuple

import numpy as np
import polars as pl

from simgpu._api.text_values import refuse
from simgpu._backend import NUMPY, HostArray
from simgpu._method.scales import Scale, to_p, to_z
from simgpu._method.step_up import LinearStepUp
from simgpu._tables import numbers
from simgpu._tables.numbers import Numbers
from simgpu._tables.request import Request
from simgpu._tables.table import Table, positions_of

# A p-value this little above 1 is 1 with a rounding error, in single precision too.
_ROUNDING = 5e-7
_ADJUSTED = re.compile(r"adj|fdr|^q[-_. ]?val|bonferroni|holm", re.IGNORECASE)


class Evidence(NamedTuple):
    """A column of p, of z or of −log10 p, as `simgpu.sim_fdr` takes it."""

    values: HostArray
    scale: Scale

    def as_p(self) -> HostArray:
        return np.asarray(to_p(self.values, self.scale, NUMPY))

    def as_z(self) -> HostArray:
        """Large is evidence."""
        return (
            self.values if self.scale == "z" else -to_z(self.values[None, :], self.scale, NUMPY)[0]
        )


class Columns(NamedTuple):
    primary: Evidence
    #: One of these two holds the prior. Labels are arrays of objects.
    preliminary: Evidence | None
    covariates: dict[str, HostArray]


class _Source(NamedTuple):
    """A table, and how its rows map to the main table's."""

    table: Table
    #: The rows to read; None for all.
    chosen: HostArray | None = None
    #: For each row of the main table, the row of this one or −1; None if it is the main table.
    rows: HostArray | None = None

    def column(self, name: str) -> pl.Series:
        column = self.table.column(name)
        return (
            column
            if self.chosen is None
            else column.clone().scatter(np.flatnonzero(~self.chosen), None)
        )

    def aligned(self, values: HostArray) -> HostArray:
        absent = np.array([None if values.dtype == object else math.nan])
        return values if self.rows is None else np.append(values, absent)[self.rows]


def _doubt_scale(
    name: str, values: HostArray, scale: str, flag: str, doubts: dict[str, str]
) -> None:
    sample = values[:: 1 + len(values) // 2**16]
    sample = sample[~np.isnan(sample)]
    likely = None
    if scale != "p" and len(sample) >= 40 and sample.min() >= 0 and sample.max() <= 1:
        likely = f"lies within [0, 1], as p-values do. If it holds them, pass {flag} p"
    elif scale == "z" and len(sample) >= 40 and sample.min() >= 0 and np.median(sample) < 2:
        likely = (
            f"has no negative value. If it holds -log10 p, pass {flag} neglog10; if |z|, --tail two"
        )
    if likely:
        doubts[flag.strip("-").replace("-", "_")] = (
            f"Column {name!r} was read as {scale}, but it {likely}."
        )


def _evidence(
    source: _Source, name: str, scale: Scale, flag: str, request: Request, doubts: dict[str, str]
) -> tuple[Evidence, Numbers]:
    column = source.column(name)
    text = numbers.without_bounds(column, scale) if request.bounds else column
    read = numbers.read_statistics(text, source.table.place)
    values = read.values
    if np.isnan(values).all():
        raise ValueError(f"Column {name!r} holds no number.")
    highest = 1 + _ROUNDING if scale == "p" else math.inf
    if scale != "z" and (bad := (values < 0) | (values > highest)).any():
        allowed = "is outside [0, 1]" if scale == "p" else "is negative"
        mend = f"For z or -log10 p pass {flag}; for a prior that is not a p-value, --covariate."
        refuse(column, source.table.place, pl.Series(bad), f"{allowed}. {mend}")
    _doubt_scale(column.name, values, scale, flag, doubts)
    evidence = Evidence(np.minimum(values, 1.0) if scale == "p" else values, scale)
    if scale == "p" and read.tiny:  # Only z can keep the size of a p-value such as 1e-400.
        z = evidence.as_z()
        z[list(read.tiny)] = Evidence(np.array(list(read.tiny.values())), "neglog10").as_z()
        evidence = Evidence(z, "z")
    return evidence._replace(values=source.aligned(evidence.values)), read


def _covariate(
    source: _Source, name: str, mark: str | None, bounds: bool, notes: list[str]
) -> HostArray:
    column = source.column(name)
    text = numbers.without_bounds(column, None) if bounds else column
    values = numbers.read_covariate(text, source.table.place, mark)
    if values is None:
        labels = numbers.as_labels(column)
        notes.append(
            f"{column.name} was read as labels, of {labels.drop_nulls().n_unique():,} kinds."
        )
        return source.aligned(labels.to_numpy())
    if np.isnan(values).all():
        raise ValueError(f"Column {name!r} holds no number.")
    return source.aligned(values)


def _doubt_tail(name: str, z: HostArray, alpha: float, doubts: dict[str, str]) -> None:
    other_tail = NUMPY.ndtr(z[None, :])
    n_missed = int(LinearStepUp(other_tail, NUMPY).rejected(alpha).sum())
    if n_missed >= 3 or np.nanmin(other_tail) * len(z) < 1e-4:
        doubts["negative_tail"] = (
            f"Column {name!r} was read as one-sided z, so its {n_missed:,} strongly "
            "negative values "
            "count as no evidence. To find effects of both signs, pass --tail two."
        )


def _by_tail(columns: Columns, request: Request) -> Columns:
    """Signed z as one-sided evidence. In two tails a z prior counts when it agrees in sign."""
    z, prior = columns.primary.values, columns.preliminary
    sign = -1.0 if request.tail == "negative" else np.where(z < 0, -1.0, 1.0)
    primary = Evidence(-z, "z")
    if request.tail == "two":
        neglog10 = -(NUMPY.special("log_ndtr", -np.abs(z)) + math.log(2)) / math.log(10)
        primary = Evidence(np.maximum(neglog10, 0.0), "neglog10")
    if prior is not None and (request.p1_scale or request.scale) == "z":
        prior = Evidence(prior.values * sign, "z")
    return columns._replace(primary=primary, preliminary=prior)


def read_columns(
    table: Table,
    chosen: HostArray | None,
    joined: tuple[Table, HostArray] | None,
    request: Request,
    notes: list[str],
    doubts: dict[str, str],
) -> Columns:
    """Rows that are not ``chosen`` are not read. ``joined`` holds the prior, and the rows in it."""
    main = _Source(table, chosen)
    source = main if joined is None else _Source(joined[0], rows=joined[1])
    primary_name = table.column(request.p2).name
    names = [source.table.column(name).name for name in request.priors]
    if joined is None and any(
        positions_of(table.names, x) == positions_of(table.names, request.p2)
        for x in request.priors
    ):
        notes.append("The prior and the primary column are the same one.")
    if _ADJUSTED.search(primary_name):
        doubts["adjusted"] = (
            f"By its name, column {primary_name!r} is already adjusted for multiple tests. If so, "
            "pass the raw p-values instead."
        )
    primary, read = _evidence(main, request.p2, request.scale, "--scale", request, doubts)
    columns = Columns(primary=primary, preliminary=None, covariates={})
    if request.p1 is not None:
        scale = request.p1_scale or request.scale
        columns = columns._replace(
            preliminary=_evidence(source, request.p1, scale, "--p1-scale", request, doubts)[0]
        )
    mark = request.decimal or (read.mark if joined is None else None)
    for name, wanted in zip(names, request.covariates, strict=False):
        own_name = wanted if name in columns.covariates else name
        columns.covariates[own_name] = _covariate(source, wanted, mark, request.bounds, notes)
    if request.tail in ("two", "negative"):
        return _by_tail(columns, request)
    if request.scale == "z" and request.tail is None:
        _doubt_tail(primary_name, primary.values, request.alpha, doubts)
    return columns
