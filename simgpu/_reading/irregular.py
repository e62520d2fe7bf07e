"""The careful route through delimited text: row by row, naming the line of any fault."""

import csv
import io
import itertools
from array import array
from collections.abc import Callable, Iterator
from typing import Any

import polars as pl

from simgpu._reading.table import text_frame

#: Standard quoting; then R's write.table; then a space typed after each separator.
DIALECTS: tuple[dict[str, Any], ...] = ({}, {"escapechar": "\\"}, {"skipinitialspace": True})


def numbered_rows(
    body: io.BytesIO, separator: str, first: int, dialect: dict[str, Any]
) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank, with its line number."""
    stream = io.TextIOWrapper(body, encoding="utf-8", newline="")
    reader, line = csv.reader(stream, delimiter=separator, strict=True, **dialect), first
    try:
        for row in reader:
            if any(map(str.strip, row)):
                yield line, row
            line = first + reader.line_num
    except csv.Error as error:
        raise ValueError(
            f"Line {line} has a quote that is not closed or not doubled ({error})."
        ) from None


def frame_of(
    rows: Iterator[tuple[int, list[str]]], width: int, notes: list[str]
) -> tuple[pl.DataFrame, Callable[[int], int]]:
    """The rows as columns of text, and a function from a row's number to its line's."""
    lines, parts, comments = array("q"), [], 0
    while chunk := list(itertools.islice(rows, 100_000)):
        kept = []
        for line, row in chunk:
            if len(row) != width and row[0].startswith("#"):
                comments += 1
            elif len(row) < width or any(map(str.strip, row[width:])):
                raise ValueError(
                    f"Line {line} has {len(row)} cells where {width} are expected. Quote cells "
                    "that hold the separator, fill empty ones with NA, and remove footnotes."
                )
            else:
                lines.append(line)
                kept.append(row)
        parts.append(text_frame([[row[i] or None for row in kept] for i in range(width)]))
    if comments:
        notes.append(f"Comment lines below the header, not copied: {comments}.")
    return pl.concat(parts), lines.__getitem__
