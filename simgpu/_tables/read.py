"""Read a table of any supported kind. The kind comes from the content, not the name."""

import gzip
import io
import os
import sys
import zlib
from collections.abc import Sequence
from typing import IO

import polars as pl

from simgpu._tables.table import Table
from simgpu._tables.text import read_text
from simgpu._tables.workbook import read_workbook

#: The largest input, after unpacking, and the most cells of a Parquet file.
MAX_BYTES = 2**32
MAX_CELLS = 2**29


def _too_large() -> ValueError:
    return ValueError(
        f"The input is too large: the limit is {MAX_BYTES / 2**30:g} GiB, unpacked. Keep only the "
        "columns that you need, or pass arrays to simgpu.sim_fdr."
    )


def _bounded(stream: IO[bytes] | gzip.GzipFile) -> bytes:
    held = io.BytesIO()
    while block := stream.read(2**24):
        if held.write(block) and held.tell() > MAX_BYTES:
            raise _too_large()
    return held.getvalue()


def _content(source: str) -> bytes:
    if source == "-":
        data = _bounded(sys.stdin.buffer)
    elif os.path.getsize(source) > MAX_BYTES:
        raise _too_large()
    else:
        with open(source, "rb") as stream:
            data = stream.read() if os.path.isfile(source) else _bounded(stream)
    try:
        return (
            _bounded(gzip.GzipFile(fileobj=io.BytesIO(data))) if data[:2] == b"\x1f\x8b" else data
        )
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(
            f"The gzipped input is truncated or damaged ({error}); copy it again."
        ) from error


def _parquet(data: bytes) -> Table:
    try:
        scan = pl.scan_parquet(io.BytesIO(data))
        if scan.select(pl.len()).collect().item() * len(scan.collect_schema()) > MAX_CELLS:
            raise ValueError(f"The input is too large: the limit is {MAX_CELLS:,} cells.")
        frame = scan.collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise ValueError(f"The Parquet input is truncated or damaged ({error}).") from error
    names, frame.columns = frame.columns, [f"column_{i}" for i in range(frame.width)]
    return Table(names, frame, lambda row: f"row {row + 1}", has_types=True)


def read_table(
    source: str, wanted: Sequence[str], encoding: str | None, sheet: str | None, target: str | None
) -> Table:
    """``wanted`` are column names, by which the header is told from a title.

    ``target`` is the separator with which the table will be written, if it will be text.
    """
    data = _content(source)
    if data[:4] == b"\xd0\xcf\x11\xe0":
        raise ValueError(
            "The input is an old .xls or a protected workbook; save it as plain .xlsx."
        )
    if data[:4] == b"PK\x03\x04":
        return read_workbook(data, wanted, sheet, MAX_BYTES)
    if data[:4] == b"PAR1" and (data[-4:] == b"PAR1" or b"\0" in data[:4096]):
        return _parquet(data)
    return read_text(data, wanted, encoding, target)
