"""A table in memory, and how its header and columns are found."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from simgpu._tables.lines import Lines

#: Spellings of a missing value, in lower case.
MISSING = ("", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", ".", "-")

#: The header must be among this many first lines.
HEAD = 2000


@dataclass
class Table:
    """Columns are held by position, since real headers may be empty or repeated."""

    names: list[str]
    frame: pl.DataFrame
    #: Where a row is in the file, in words.
    place: Callable[[int], str]
    #: What was assumed or passed over, for the user to see.
    notes: list[str] = field(default_factory=list)
    #: The file said which columns are text, so text must not be turned into numbers.
    has_types: bool = False
    #: A workbook's columns, with each cell's own type.
    cells: list[list[Any]] | None = None
    #: Rows to copy as they are. The frame then holds only the columns that were asked for.
    lines: Lines | None = None

    def column(self, wanted: str) -> pl.Series:
        found = matches(self.names, wanted)
        if not found:
            shown = ", ".join(map(repr, self.names[:40])) + (
                ", ..." if len(self.names) > 40 else ""
            )
            raise ValueError(f"There is no column {wanted!r}. The columns are {shown}.")
        if len(found) > 1:
            raise ValueError(
                f"The column name {wanted!r} is repeated in the header row (columns {found[0] + 1} "
                f"and {found[1] + 1}); rename one of them."
            )
        return self.frame.to_series(found[0]).alias(self.names[found[0]])


def _folded(name: str) -> str:
    return "".join(name.lstrip("#\ufeff ").split()).strip("\"'").replace("_", "").casefold()


def matches(names: Sequence[str], wanted: str) -> list[int]:
    """Columns of that name; failing that, those that differ only in case, spaces or underscores."""
    exact = [i for i, name in enumerate(names) if name.strip() == wanted.strip()]
    return exact or [i for i, name in enumerate(names) if _folded(name) == _folded(wanted)]


def _is_value(cell: str) -> bool:
    text = cell.strip().strip('"').lower()
    return text in MISSING or text.lstrip("<>=+-.,")[:1].isdigit()


def header_score(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> tuple[int, ...]:
    """How much the first of these rows looks like the header of the rest. Larger is likelier.

    A title can mention the columns, but only the header has numbers straight under them.
    """
    header, body = rows[0], rows[1:]
    found = [at[0] for name in wanted if (at := matches(header, name))]
    aligned = [row for row in body if -1 <= len(row) - len(header) <= 1]
    under = [
        x for row in body[:1] for i in found for x in [row[i : i + 2]] if any(map(_is_value, x))
    ]
    named = sum(not _is_value(cell) for cell in header)
    return (
        len(found),
        len(under),
        named > 1,
        bool(body) and len(aligned) == len(body),
        len(header) > 1 and named,
    )


def find_header(
    rows: Sequence[Sequence[str]], wanted: Sequence[str]
) -> tuple[tuple[int, ...], int]:
    """The best score among the rows, and the first row that has it."""
    filled = [i for i, row in enumerate(rows) if any(cell.strip() for cell in row)]
    scores = [
        (header_score([rows[j] for j in filled[n : n + 4]], wanted), -i)
        for n, i in enumerate(filled)
        if n < 50 or any(matches(rows[i], name) for name in wanted)
    ]
    score, position = max(scores, default=((-1,), 0))
    return score, -position


def text_frame(columns: Sequence[Sequence[str | None]]) -> pl.DataFrame:
    return pl.DataFrame([pl.Series(f"column_{i}", x, pl.String) for i, x in enumerate(columns)])
