"""Write a table back with further columns."""

import csv
import gzip
import io
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import IO

import polars as pl

from simgpu._tables.numbers import typed
from simgpu._tables.table import Table
from simgpu._tables.workbook import write_workbook
from simgpu._util.files import atomic

SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}


def format_of(output: str) -> str:
    name = output.lower()
    ending = ".csv" if output == "-" else Path(name.removesuffix(".gz")).suffix
    if ending in SEPARATORS or name.endswith((".parquet", ".xlsx")):
        return ending
    raise ValueError(
        f"Cannot tell a format from {output!r}; end it in .csv, .tsv, .csv.gz, .parquet or .xlsx."
    )


def _write_text(
    stream: IO[bytes] | gzip.GzipFile, table: Table, added: pl.DataFrame, separator: str
) -> None:
    header = io.StringIO()
    csv.writer(header, delimiter=separator, lineterminator="\n").writerow(
        [*table.names, *added.columns]
    )

    def sync() -> None:
        with suppress(OSError):  # A pipe cannot be synced. A file is synced again when it is whole.
            os.fsync(stream.fileno())

    # One part is written, and earlier ones go to the disk, while the next is formatted.
    with ThreadPoolExecutor(2) as pool:
        writing, syncing = pool.submit(stream.write, header.getvalue().encode()), pool.submit(sync)
        done = 0
        for part in table.lines or table.frame.iter_slices(250_000):
            # Polars writes to a file's descriptor directly, which would bypass gzip.
            part.hstack(added.slice(done, part.height)).write_csv(
                rows := io.BytesIO(),
                include_header=False,
                separator=separator,
                quote_style="never" if table.lines else "necessary",
            )
            done += part.height
            writing.result()
            writing = pool.submit(stream.write, rows.getbuffer())
            if syncing.done():
                syncing = pool.submit(sync)
        writing.result()


def _write(table: Table, added: pl.DataFrame, output: str, path: Path | None) -> None:
    ending, names = format_of(output), [*table.names, *added.columns]
    if path is None or ending in SEPARATORS:
        separator = SEPARATORS[ending]
        if path is None:
            return _write_text(sys.stdout.buffer, table, added, separator)
        with path.open("wb") as raw:
            packed = output.lower().endswith(".gz")
            with gzip.GzipFile("", "wb", 3, raw, mtime=0) if packed else raw as stream:
                return _write_text(stream, table, added, separator)
    columns = [x if table.has_types else typed(x) for x in table.frame]
    if ending == ".xlsx":
        cells = [*(table.cells or columns), *added]
        return write_workbook(path, names, zip(*cells, strict=True), added.height)
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(
            f"Parquet cannot repeat the column name {repeated[0]!r}; write .csv or rename it."
        )
    return pl.DataFrame(dict(zip(names, [*columns, *added], strict=True))).write_parquet(path)


def write_table(table: Table, added: pl.DataFrame, output: str) -> None:
    try:
        if output == "-":
            return _write(table, added, output, None)
        with atomic(output) as temporary:
            return _write(table, added, output, temporary)
    except pl.exceptions.PolarsError as error:
        raise ValueError(f"{output} cannot be written ({error}); try .parquet.") from error
