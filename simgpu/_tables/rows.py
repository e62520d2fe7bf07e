"""Which rows are tested, which belong together, and which row of a second table each one gets."""

import itertools
from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import polars as pl

from simgpu._backend import HostArray
from simgpu._tables.numbers import as_labels
from simgpu._tables.request import Condition
from simgpu._tables.table import Table


class Groups(NamedTuple):
    #: Each row's group, numbered in the order in which they first appear.
    numbers: HostArray
    #: A row for each group, and a column for each of ``by``.
    labels: pl.DataFrame


def _equals(column: pl.Series, value: str) -> HostArray:
    """As text, or as numbers if both are, so that 1 is 1.0."""
    text = column.cast(pl.String).str.strip_chars().fill_null("")
    same = (text == value) | (as_labels(column).is_null() & (value in ("", "NA")))
    if value.lower() in ("true", "false"):
        same |= text.str.to_lowercase() == value.lower()
    number = pl.Series([value]).cast(pl.Float64, strict=False).item()
    if number is not None and abs(number) < 1e15:
        same |= (text.cast(pl.Float64, strict=False) == number).fill_null(False)
    return same.to_numpy()


def matching(table: Table, conditions: Sequence[Condition], notes: list[str]) -> HostArray | None:
    """The rows that meet every condition. Several values for one column are alternatives."""
    if not conditions:
        return None
    chosen, key = np.ones(table.frame.height, bool), attrgetter("column", "is_equal")
    for (name, is_equal), own in itertools.groupby(sorted(conditions, key=key), key):
        column, values = table.column(name), [condition.value for condition in own]
        equal = {value: _equals(column, value) for value in values}
        chosen &= np.logical_or.reduce(list(equal.values())) == is_equal
        absent = " or ".join(repr(value) for value, rows in equal.items() if not rows.any())
        if absent:
            shown = ", ".join(map(repr, column.unique(maintain_order=True).head(8)))
            problem = f"No row has {absent} in column {name!r}, whose values include {shown}."
            if not chosen.any():
                raise ValueError(problem)
            notes.append(problem)
    if not chosen.any():
        raise ValueError("No row meets all of the --where conditions together; drop one of them.")
    notes.append(f"Rows that do not match --where, kept and not tested: {(~chosen).sum():,}.")
    return chosen


def groups_of(table: Table, by: Sequence[str]) -> Groups:
    """Rows with no label are a group too."""
    columns = {column.name: as_labels(column) for column in map(table.column, by)}
    keys = pl.DataFrame({f"key {i}": column for i, column in enumerate(columns.values())})
    first_row = keys.with_row_index().select(pl.col("index").min().over(keys.columns)).to_series()
    firsts, numbers = np.unique(first_row.to_numpy(), return_inverse=True)
    return Groups(numbers=numbers, labels=pl.DataFrame(columns)[firsts])


def joined_rows(table: Table, other: Table, on: tuple[str, str], notes: list[str]) -> HostArray:
    """For each of the table's rows, the row of the other that has its id, or −1."""
    ours, theirs = as_labels(table.column(on[0])), as_labels(other.column(on[1]))
    if (repeated := theirs.is_not_null() & ~theirs.is_first_distinct()).any():
        row = repeated.arg_true()[0]
        raise ValueError(
            f"The id {theirs[row]!r} is repeated in the joined table, at {other.place(row)}. Keep "
            "one row for each id there."
        )
    lookup = pl.DataFrame({"id": theirs}).with_row_index("row")
    found = pl.DataFrame({"id": ours}).join(lookup, on="id", how="left", maintain_order="left")[
        "row"
    ]
    if found.null_count() == len(found):
        raise ValueError(
            f"No id of {on[0]!r} is in the joined table: ours are like {ours[0]!r} and its are "
            f"like {theirs[0]!r}. Name columns that hold the same kind of id, as --on OURS=ITS."
        )
    if n_unmatched := found.null_count():
        shown = ", ".join(map(repr, ours.filter(found.is_null()).head(5)))
        notes.append(
            "Rows with no match in the joined table, tested with no prior: "
            f"{n_unmatched:,} ({shown}{', ...' if n_unmatched > 5 else ''})."
        )
    if n_unused := len(theirs) - found.drop_nulls().n_unique():
        notes.append(f"Rows of the joined table that match no row: {n_unused:,}.")
    return found.cast(pl.Int64).fill_null(-1).to_numpy()
