"""Write xlsx. Every cell keeps its own type."""

import datetime
import itertools
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

_MAX_ROWS, _MAX_COLUMNS = 1_048_576, 16_384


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
