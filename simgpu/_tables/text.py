"""Delimited text: its encoding, separator and header."""

import codecs
import csv
import io
import itertools
import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import polars as pl

from simgpu._tables.lines import Lines
from simgpu._tables.table import HEAD, Table, find_header, matches, text_frame

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# "  " stands for two or more spaces, which lets a cell hold single ones.
_SEPARATORS = ("\t", ",", ";", "|", "  ", " ")
_BLANKS = {"  ": rb"[ \t]*(?:\t|  )[ \t]*", " ": rb"[ \t]+"}
# Standard quoting; then R's write.table; then a space typed after each separator.
_DIALECTS: tuple[dict[str, Any], ...] = ({}, {"escapechar": "\\"}, {"skipinitialspace": True})


def _as_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    even, odd = data[:200:2].count(0), data[1:200:2].count(0)
    if not marked and max(even, odd) > len(data[:200]) / 3 and min(even, odd) < 5:
        marked = "utf-16-le" if odd > even else "utf-16-be"
    name = encoding or marked or "utf-8"
    if name == "utf-8" and b"\0" in data[:4096]:
        raise ValueError(
            "The input is not a text table, Parquet or xlsx; unpack or export it first."
        )
    try:
        if name != "utf-8" or not data.isascii():
            data = data.decode(name).lstrip("\ufeff").encode()
    except LookupError:
        raise ValueError(f"--encoding {name} is unknown; use a name such as cp1252.") from None
    except UnicodeError as error:
        if encoding or marked or data.startswith(codecs.BOM_UTF8):
            raise ValueError(
                f"The input is not valid {name} ({error}); check --encoding."
            ) from None
        notes.append(
            "The input is not UTF-8 and was read as Windows-1252; if wrong, pass --encoding."
        )
        table = {b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 160)}
        data = data.decode("latin-1").translate(table).encode()
    return (
        data.replace(b"\r", b"\n")
        if data[:65536].count(b"\r") > 2 * data[:65536].count(b"\n")
        else data
    )


def _tidy(data: bytes, separator: str) -> tuple[bytes, str]:
    """Make each run of blanks, outside quotes, one character."""
    if separator not in _BLANKS:
        return data, separator
    one = "\t" if separator == "  " else " "
    if (
        separator == "  "
        or any(x in data for x in (b"  ", b"\t", b" \n", b" \r", b"\n "))
        or data[:1] == b" "
    ):
        data = re.sub(rb"(?m)^[ \t]+|[ \t]+(?=\r?$)", b"", data)
        if b'"' not in data:
            return re.sub(_BLANKS[separator], one.encode(), data), one
        pattern = rb'(?<!\S)("(?:[^"\\\n]|\\.|"")*")|' + _BLANKS[separator]
        data = re.sub(pattern, lambda match: match[1] or one.encode(), data)
    return data, one


def _split(line: bytes, separator: str) -> list[str]:
    line, one = _tidy(line, separator)
    try:
        return next(csv.reader([line.decode().rstrip("\r\n")], delimiter=one), [])
    except csv.Error:
        return []


def _quickly(body: bytes, separator: str, width: int) -> pl.DataFrame | None:
    """The rows, if each has just this many cells and none is blank."""
    try:
        frame = pl.read_csv(body, has_header=False, separator=separator, infer_schema=False)
    except (pl.exceptions.PolarsError, OSError):  # It takes a first cell like x^2 for zlib data.
        return None
    if frame.width != width:
        return None
    last = frame.to_series(-1)
    if (empty := last.is_null() | (last < "!")).any():  # Also what starts with a blank.
        # Polars pads a short row, so count that every separator was there.
        inside = pl.sum_horizontal(pl.all().str.count_matches(separator, literal=True).sum())
        blank = pl.all_horizontal(pl.all().fill_null("").str.strip_chars() == "").any()
        expected = frame.height * (width - 1) + frame.select(inside).item()
        if body.count(separator.encode()) != expected or frame.filter(empty).select(blank).item():
            return None
    return frame


def _rows(
    body: bytes, separator: str, first: int, dialect: dict[str, Any]
) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank, with its line number."""
    stream = io.TextIOWrapper(io.BytesIO(body), encoding="utf-8", newline="")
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


def _carefully(
    rows: Iterator[tuple[int, list[str]]], width: int, notes: list[str]
) -> tuple[pl.DataFrame, Callable[[int], int]]:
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


def _parse(
    body: bytes,
    separator: str,
    first: int,
    names: list[str],
    dialect: dict[str, Any],
    notes: list[str],
) -> tuple[list[str], pl.DataFrame, Callable[[int], int]]:
    sample = [row for _, row in itertools.islice(_rows(body, separator, first, dialect), 1000)]
    sample = [row for row in sample if not row[0].startswith("#")] or sample
    if not sample:
        raise ValueError("The table has a header and no rows.")
    if len(sample[0]) == len(names) + 1 and any(
        row[len(names) :] not in ([], [""]) for row in sample
    ):
        if sum(len(row) == len(names) for row in sample) == 0:
            names = ["", *names]  # R leaves the row names' header cell out.
    elif len(sample[0]) == len(names) - 1 and not names[-1].strip():
        names = names[:-1]
    frame = None if dialect else _quickly(body, separator, len(names))
    if frame is None:
        return names, *_carefully(_rows(body, separator, first, dialect), len(names), notes)
    breaks = pl.sum_horizontal(pl.all().str.count_matches("\n", literal=True).sum())
    return names, frame, lambda row: first + row + frame.head(row).select(breaks).item()


def _place(line: Callable[[int], int]) -> Callable[[int], str]:
    return lambda row: f"row {row + 1} (line {line(row)})"


def read_text(
    data: bytes, wanted: Sequence[str], encoding: str | None, target: str | None
) -> Table:
    notes: list[str] = []
    csv.field_size_limit(2**24)
    data = _as_utf8(data, encoding, notes)
    lines = list(itertools.islice(io.BytesIO(data), HEAD))
    for n in (60, HEAD):  # Nearly always the first try finds every column.
        found = [find_header([_split(line, s) for line in lines[:n]], wanted) for s in _SEPARATORS]
        best = max(range(len(found)), key=lambda i: found[i][0][:4])
        (score, at), separator = found[best], _SEPARATORS[best]
        if score[:2] == (len(wanted), len(wanted)):
            break
    if score[0] < 0:
        raise ValueError("The input is empty.")
    if above := sum(bool(line.strip()) for line in lines[:at]):
        notes.append(f"Lines above the header, not copied: {above}.")
    names, end = _split(lines[at], separator), len(data)
    if score[0] < len(wanted):  # Enough for the caller to say which columns there are.
        return Table(names, text_frame([[] for _ in names]), str)
    while end and data[end - 1] in b"\r\n\x1a":
        end -= 1
    text = Lines(data, sum(map(len, lines[: at + 1])), end, separator)
    positions = [matches(names, name)[0] for name in wanted]
    if separator == target and (frame := text.columns(positions, len(names))) is not None:
        return Table(names, frame, _place(lambda row: at + 2 + row), notes, lines=text)
    body, separator = _tidy(data[text.start : end], separator)
    del data, text
    errors = []
    for dialect in _DIALECTS:
        try:
            names, frame, line = _parse(body, separator, at + 2, names, dialect, notes)
        except ValueError as error:
            errors.append(error)
        else:
            return Table(names, frame, _place(line), notes)
    raise errors[0]
