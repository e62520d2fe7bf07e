"""The numbers in a column of text, or the row and the reason why one cannot be read."""

import math
import re
from typing import NamedTuple, NoReturn

import numpy as np
import polars as pl

from simgpu._backend import HostArray
from simgpu._tables.table import MISSING, Table

_BOUND = r"^[<>≤≥]=? *"
# Text of so few kinds is labels even if most of them are numbers, as chromosomes are.
_FEW_LABELS = 50


class Numbers(NamedTuple):
    values: HostArray
    #: The decimal mark that the column showed, if any.
    mark: str | None
    #: −log10 of the values that are too small for a float, by row.
    tiny: dict[int, float]


def _grammar(mark: str) -> str:
    point, group = re.escape(mark), "[, '’]" if mark == "." else "[. '’]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    return rf"^[-+]?(({whole}({point}\d*)?|{point}\d+)(e[-+]?\d+)?|inf|infinity)$"


def _read_as(text: pl.Series, mark: str) -> pl.Series:
    """Null where a cell is not a number under that decimal mark."""
    bare = text.str.replace_all("[, '’]" if mark == "." else "[. '’]", "").str.replace(
        ",", ".", literal=True
    )
    return bare.cast(pl.Float64, strict=False).set(
        ~text.str.contains(_grammar(mark)).fill_null(False), None
    )


def refuse(table: Table, column: pl.Series, row: int, reason: str) -> NoReturn:
    raise ValueError(
        f"Column {column.name!r}, {table.place(row)}: {str(column[row])[:60]!r} {reason}"
    )


def _tidied(column: pl.Series) -> pl.Series:
    text = column.str.strip_chars().str.strip_chars('"').str.to_lowercase()
    text = text.str.replace_many(["−", "\xa0", "\u202f"], ["-", " ", " "])
    return text.set(text.is_in(MISSING).fill_null(False), None)


def _interpret(table: Table, column: pl.Series, mark: str | None, grouped: bool) -> pl.Series:
    text = _tidied(column)
    point, comma = _read_as(text, "."), _read_as(text, ",")
    if (bad := text.is_not_null() & point.is_null() & comma.is_null()).any():
        row = bad.arg_true()[0]
        if re.match(_BOUND, text[row]):
            refuse(
                table,
                column,
                row,
                "is a bound, not a number. Export the exact value, or pass --bounds "
                "to use the bound.",
            )
        refuse(table, column, row, "is not a number. Correct it, or write NA if it is missing.")
    if not grouped:  # A p-value has no thousands, so either mark is the decimal one.
        return comma.zip_with(text.str.contains(",", literal=True).fill_null(False), point)
    fitting = {m: x for m, x in ((".", point), (",", comma)) if x.null_count() == text.null_count()}
    if len(fitting) == 1 or point.equals(comma):
        return next(iter(fitting.values()))
    if mark in fitting:
        return fitting[mark]
    if fitting:
        reason = (
            "could have a decimal mark or a thousands separator. Pass --decimal . or --decimal ,"
        )
        refuse(table, column, point.ne_missing(comma).arg_true()[0], reason)
    row = (text.is_not_null() & (comma if mark == "," else point).is_null()).arg_true()[0]
    refuse(table, column, row, "has another decimal mark than the rest. Use one throughout.")


def without_bounds(column: pl.Series, scale: str | None) -> pl.Series:
    """A bound as its number; but one such as p > 0.05, which allows no evidence, as none."""
    if column.dtype != pl.String:
        return column
    text = column.str.strip_chars()
    pattern, no_evidence = {"p": ("^[>≥]", "1"), "neglog10": ("^[<≤]", "0")}.get(
        scale or "", ("^$", "")
    )
    is_open = text.str.contains(pattern).fill_null(False)
    return text.str.replace(_BOUND, "").set(is_open, no_evidence)


def as_labels(column: pl.Series) -> pl.Series:
    """Text without its padding, with null for what is missing. 1.0 from a typed file is 1."""
    if column.dtype.is_nested():
        raise ValueError(f"Column {column.name!r} holds {column.dtype}, not labels.")
    text = column.cast(pl.String).str.strip_chars()
    text = text.str.strip_suffix(".0") if column.dtype.is_float() else text
    return text.set(text.is_in(["", "NA", "NaN", "nan", "N/A", "#N/A", "."]).fill_null(False), None)


def holds_labels(column: pl.Series) -> bool:
    """Whether a covariate is labels. A few stray words among many numbers are a fault instead."""
    if (
        column.dtype.is_numeric()
        or column.dtype.is_nested()
        or column.dtype in (pl.Boolean, pl.Null)
    ):
        return False
    column = column.cast(pl.String)
    unread = _tidied(column.filter(column.cast(pl.Float64, strict=False).is_null())).drop_nulls()
    is_word = _read_as(unread, ".").is_null() & _read_as(unread, ",").is_null()
    n_words = (is_word & ~unread.str.contains(_BOUND + r"[-+.\d]")).sum()
    if not n_words:
        return False
    n_filled = _tidied(column).count()
    return n_words >= n_filled / 2 or column.n_unique() <= min(_FEW_LABELS, n_filled / 2)


def read_numbers(table: Table, column: pl.Series, mark: str | None, *, grouped: bool) -> Numbers:
    """``mark`` is the file's decimal mark, if known. ``grouped`` allows thousands separators."""
    if column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null):
        return Numbers(column.cast(pl.Float64).to_numpy(), None, {})
    if column.dtype.is_nested():
        raise ValueError(f"Column {column.name!r} holds {column.dtype}, not numbers.")
    column = column.cast(pl.String)
    cast = column.to_frame("x").lazy().cast(pl.Float64, strict=False)
    values = cast.collect(engine="streaming").to_series()  # Unlike Series.cast, on every core.
    unread = _tidied(column.filter(values.is_null()))
    shown = None
    if unread.null_count() < len(unread) or (grouped and mark == ","):
        values = _interpret(table, column, mark, grouped)
    for candidate in ".,":
        if column.head(10_000).str.contains(candidate, literal=True).any():
            shown = candidate
    numbers, tiny = values.to_numpy(), {}
    rows = np.flatnonzero(np.abs(numbers) < 1e-307)
    for row, text in zip(rows.tolist(), _tidied(column.gather(rows)), strict=True):
        digits, _, exponent = text.replace(",", ".").partition("e")
        if exponent and float(digits) > 0:
            tiny[row] = -math.log10(float(digits)) - float(exponent)
    return Numbers(numbers, shown, tiny)


def typed(column: pl.Series) -> pl.Series:
    """A text column as numbers, if that changes none of its cells: 007 and 1e-400 stay text."""
    if column.dtype != pl.String:
        return column
    text = column.set(column.is_in(["NA"]).fill_null(False), None)
    whole = r"-?(0|[1-9]\d{0,14})"
    if (
        text.null_count() == len(text)
        or not text.str.contains(rf"^{whole}(\.\d+)?([eE][-+][0-2]?\d?\d)?$").all()
    ):
        return column
    return text.cast(pl.Int64 if text.str.contains(f"^{whole}$").all() else pl.Float64)
