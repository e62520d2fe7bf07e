"""`analyse_table`, and the analysis that it shares with ``simgpu table``."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from simgpu._backend import BackendName
from simgpu._method.scales import Scale
from simgpu._tables import rows
from simgpu._tables.columns import read_columns
from simgpu._tables.fitting import fit_groups
from simgpu._tables.read import read_table, table_of_frame
from simgpu._tables.request import Condition, Request, TableMethod, TableTail
from simgpu._tables.result import Analysis, TableResult
from simgpu._tables.table import Table
from simgpu._util.errors import warn


def _notes_on_method(request: Request) -> list[str]:
    if request.n_tests is not None:
        return [
            "The rows were taken as those with the smallest p-values of "
            f"{request.n_tests:,} tests. "
            "A prior cannot be learned from the top of a list, so none was used."
        ]
    if request.method == "covariate":
        return ["--promising was not needed: the method learns it."] if request.promising else []
    promising = (request.promising or "large").capitalize()
    return [f"{promising} values of {name} were taken as promising." for name in request.covariates]


def analyse(table: Table, other: Table | None, request: Request) -> Analysis:
    """``other`` is the table that holds the prior, if the main one does not."""
    for name in request.columns:
        table.column(name)
    if not table.frame.height:
        raise ValueError("The table has a header and no rows.")
    notes, doubts, joined = _notes_on_method(request) + table.notes, dict[str, str](), None
    if other is not None and request.on is not None:
        try:
            for name in request.joined_columns:
                other.column(name)
        except ValueError as error:
            raise ValueError(f"In the joined table, which holds the prior: {error}") from error
        notes += [f"In the joined table: {note}" for note in other.notes]
        joined = other, rows.joined_rows(table, other, request.on, notes)
    chosen = rows.matching(table, request.where, notes)
    columns = read_columns(table, chosen, joined, request, notes, doubts)
    groups = rows.groups_of(table, request.by) if request.by else None
    fitted = fit_groups(columns, None if groups is None else groups.numbers, request)
    doubts |= {name: doubt.describe("groups") for name, doubt in fitted.doubts.items()}
    labels = None if groups is None else groups.labels
    return Analysis(request=request, fitted=fitted, labels=labels, diagnostics=doubts, notes=notes)


def _names(names: Any) -> tuple[str, ...]:
    return (
        ()
        if names is None
        else tuple(map(str, names if isinstance(names, list | tuple) else [names]))
    )


def _conditions(where: Any) -> tuple[Condition, ...]:
    if not isinstance(where, Mapping):
        return tuple(map(Condition.parse, _names(where)))
    return tuple(
        Condition(str(name), value) for name, values in where.items() for value in _names(values)
    )


def _table(data: Any, wanted: Sequence[str]) -> Table:
    if isinstance(data, str | os.PathLike):
        return read_table(os.fspath(data), wanted)
    if not hasattr(data, "columns"):
        raise ValueError(f"A table must be a path or a data frame, not a {type(data).__name__}.")
    index_names = [
        name for name in getattr(getattr(data, "index", None), "names", ()) if name in wanted
    ]
    in_index = [name for name in index_names if name not in data.columns]
    return table_of_frame(data.reset_index(in_index) if in_index else data, wanted)


def analyse_table(
    data: Any,
    p2: str,
    *,
    p1: str | None = None,
    covariates: str | Sequence[str] | None = None,
    alpha: float = 0.05,
    method: TableMethod | None = None,
    scale: Scale = "p",
    p1_scale: Scale | None = None,
    tail: TableTail | None = None,
    promising: Literal["large", "small"] | None = None,
    by: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | str | Sequence[str] | None = None,
    n_tests: int | None = None,
    join: Any = None,
    on: str | tuple[str, str] | None = None,
    bounds: bool = False,
    backend: BackendName | None = None,
) -> TableResult:
    """Control the false discovery rate in a table of results, as ``simgpu table`` does.

    Parameters
    ----------
    data : pandas.DataFrame, polars.DataFrame or path
        A row for each hypothesis.
    p2 : str
        The column of primary p-values.
    p1 : str, optional
        A column of preliminary p-values, for `sim_fdr`.
    covariates : str or list of str, optional
        Columns of numbers or labels, for `covariate_fdr`.
    alpha : float
        The false discovery rate to control, in each group.
    method : {"covariate", "guarded", "parametric", "nonparametric"}, optional
        By default "covariate" with `covariates`, and "guarded" with `p1`.
    scale : {"p", "z", "neglog10"}
        What `p2` holds, and `p1` unless `p1_scale` says otherwise.
    p1_scale : {"p", "z", "neglog10"}, optional
        What `p1` holds.
    tail : {"positive", "negative", "two"}, optional
        For z-values, which effects to look for; by default positive ones. With "two", a `p1` of z
        counts when it agrees in sign, and must come from an independent study.
    promising : {"large", "small"}, optional
        Which end of a covariate is, if a method of `sim_fdr` is to rank it. By default "large".
    by : str or list of str, optional
        Columns whose values split the table into separate analyses.
    where : dict, str or list of str, optional
        The value or values that a tested row has in each column, or text such as "TEST=ADD" and
        "status!=NOTEST". Other rows are kept and not tested.
    n_tests : int, optional
        The rows are those with the smallest p-values of so many tests, in each group. The answer
        is then Benjamini–Hochberg's for the whole list.
    join : pandas.DataFrame, polars.DataFrame or path, optional
        A second table, which holds `p1` or `covariates`.
    on : str or (str, str), optional
        The column of ids in both tables, or in each.
    bounds : bool
        Read a bound such as "<0.0001" as that number.
    backend : {None, "numpy", "cupy", "jax", "auto"}
        Where to compute.

    Returns
    -------
    TableResult
        A result for every row, and a summary for every group.

    Warns
    -----
    SimWarning
        Once, listing every reason found to doubt the answer.

    References
    ----------
    See `covariate_fdr` and `sim_fdr` for the methods.

    Examples
    --------
    >>> import simgpu
    >>> data = simgpu.datasets.leukemia()
    >>> data["level"] = ["high" if mean > 6 else "low" for mean in data["mean"]]
    >>> result = simgpu.analyse_table(data, "pvalue", covariates="sd", by="level")
    >>> result.groups["n_tested"].to_dict()
    {'high': 5048, 'low': 7577}
    """
    if (join is None) != (on is None) or len(_names(on)) > 2:
        raise ValueError("join and on go together; on is one column of ids, or one for each table.")
    request = Request(
        p2=str(p2),
        p1=None if p1 is None else str(p1),
        covariates=_names(covariates),
        alpha=alpha,
        method=method,
        scale=scale,
        p1_scale=p1_scale,
        tail=tail,
        promising=promising,
        by=_names(by),
        where=_conditions(where),
        n_tests=n_tests,
        on=None if on is None else (_names(on)[0], _names(on)[-1]),
        bounds=bool(bounds),
        decimal=None,
        backend=backend,
    )
    other = None if join is None else _table(join, request.joined_columns)
    analysis = analyse(_table(data, request.columns), other, request)
    warn(analysis.diagnostics.values())
    return TableResult(analysis, getattr(data, "index", None) if hasattr(data, "iloc") else None)
