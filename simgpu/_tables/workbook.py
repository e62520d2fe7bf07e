"""xlsx, in and out. Every cell keeps its own type."""

import datetime
import io
import itertools
import math
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from simgpu._tables.table import HEAD, Table, find_header, text_frame

_MAX_ROWS, _MAX_COLUMNS = 1_048_576, 16_384
_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, SyntaxError, EOFError, OSError, RuntimeError)


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return str(cell.date())
    return "" if cell is None else str(cell).upper() if isinstance(cell, bool) else str(cell)


def _sheets(data: bytes, computed: bool) -> dict[str, Any]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs declare fewer rows than they write.
    return {sheet.title: sheet for sheet in book.worksheets}


def _choose(sheets: dict[str, Any], wanted: Sequence[str], name: str | None) -> tuple[str, int]:
    """The one sheet that has the columns, and the position of its header."""
    if name is not None and name not in sheets:
        raise ValueError(
            f"There is no sheet {name!r}. The sheets are {', '.join(map(repr, sheets))}."
        )
    found = {}
    for title in sheets if name is None else [name]:
        head = [list(map(_text, row)) for row in itertools.islice(sheets[title].values, HEAD)]
        width = max(map(len, head), default=0)
        found[title] = find_header([row + [""] * (width - len(row)) for row in head], wanted)
    if (
        len(fitting := [title for title, (score, _) in found.items() if score[0] == len(wanted)])
        > 1
    ):
        raise ValueError(
            f"The sheets {', '.join(map(repr, fitting))} all have the columns; pass --sheet."
        )
    title = max(found, key=lambda title: found[title][0])
    return title, found[title][1]


def _read(data: bytes, wanted: Sequence[str], sheet: str | None) -> Table:
    sheets = _sheets(data, computed=True)
    title, at = _choose(sheets, wanted, sheet)
    rows = list(sheets[title].values)
    if any(None in row for row in rows[at:]):
        for number, (row, typed) in enumerate(
            zip(rows, _sheets(data, False)[title].values, strict=True), 1
        ):
            if any(value is None and formula for value, formula in zip(row, typed, strict=True)):
                raise ValueError(
                    f"Row {number} has a formula with no stored value. Open the workbook in a "
                    "spreadsheet program and save it, or paste the values."
                )
    numbers = [i for i in range(at, len(rows)) if any(_text(cell).strip() for cell in rows[i])]
    if len(numbers) < 2:
        raise ValueError(f"The sheet {title!r} has no rows of data.")
    every = itertools.zip_longest(*(rows[i] for i in numbers))
    columns = [column for column in every if any(cell is not None for cell in column)]
    cells = [list(column[1:]) for column in columns]
    frame = text_frame([[_text(cell) or None for cell in column] for column in cells])
    notes = [f"Rows above the header, not copied: {at}."] * bool(at)
    notes += [f"Only the sheet {title!r} was read."] * (len(sheets) > 1)
    names = [_text(column[0]) for column in columns]
    return Table(
        names,
        frame,
        lambda row: f"row {numbers[row + 1] + 1} of sheet {title!r}",
        notes,
        cells=cells,
    )


def read_workbook(data: bytes, wanted: Sequence[str], sheet: str | None, limit: int) -> Table:
    try:
        if (
            size := sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
        ) > limit:
            raise ValueError(f"The workbook unpacks to {size:,} bytes; the limit is {limit:,}.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not copied.
            return _read(data, wanted, sheet)
    except _DAMAGE as error:
        raise ValueError(
            f"The input is a zip file but not a whole xlsx workbook ({error})."
        ) from error


class _Exact(float):
    """XlsxWriter formats to 16 digits, one too few to read back the same number."""

    def __format__(self, spec: str) -> str:
        return float.__repr__(self)


def write_workbook(
    path: Path, names: Sequence[str], rows: Iterable[Sequence[Any]], height: int
) -> None:
    import xlsxwriter

    if height >= _MAX_ROWS or len(names) > _MAX_COLUMNS:
        raise ValueError(
            f"xlsx holds at most {_MAX_ROWS - 1:,} rows and {_MAX_COLUMNS:,} columns; "
            "write .csv or .parquet."
        )
    with xlsxwriter.Workbook(path, {"constant_memory": True, "remove_timezone": True}) as book:
        sheet = book.add_worksheet()
        forms = {
            datetime.date: "yyyy-mm-dd",
            datetime.datetime: "yyyy-mm-dd hh:mm:ss",
            datetime.time: "hh:mm:ss",
        }
        dates = {kind: book.add_format({"num_format": form}) for kind, form in forms.items()}
        for i, row in enumerate(itertools.chain([names], rows)):
            for j, cell in enumerate(row):
                if isinstance(cell, bool):
                    sheet.write_boolean(i, j, cell)
                elif (isinstance(cell, float) and math.isfinite(cell)) or (
                    isinstance(cell, int) and abs(cell) < 1e15
                ):
                    sheet.write_number(i, j, _Exact(cell) if isinstance(cell, float) else cell)
                elif type(cell) in dates:
                    sheet.write_datetime(i, j, cell, dates[type(cell)])
                # write_string never makes a formula or a link.
                elif cell is not None and sheet.write_string(i, j, str(cell)):
                    raise ValueError(
                        f"Row {i} has a cell too long for xlsx; write .csv or .parquet."
                    )
