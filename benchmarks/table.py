"""`simgpu table` on a large CSV, beside libraries that only read and write it. Whole processes."""

import io
import subprocess
import sys
import tempfile
from contextlib import AbstractContextManager, nullcontext, redirect_stdout
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import polars as pl
from common import parser, peak_megabytes, peak_of, race, start, table
from fit import example

from simgpu._backend import NUMPY
from simgpu._reading.regular import RegularText
from simgpu.cli import main

ROWS = 5_000_000
COPY = {
    "Polars": "import sys, polars; polars.read_csv(sys.argv[1]).write_csv(sys.argv[2])",
    "pandas": "import sys, pandas; pandas.read_csv(sys.argv[1]).to_csv(sys.argv[2], index=False)",
}


def make(path: Path, rows: int) -> None:
    """Columns as an association study has them."""
    rng, (p1, p2) = np.random.default_rng(0), example(rows, 0.9)
    position = pl.Series(np.arange(rows) * 600)
    columns = {"id": "rs" + position.cast(pl.String), "chromosome": rng.integers(1, 23, rows)}
    columns |= {"position": position, "beta": rng.normal(size=rows), "se": rng.random(rows)}
    pl.DataFrame(columns | {"p1": p1, "p2": p2}).write_csv(path)


def command(source: Path, backend: str) -> list[str]:
    output = str(source.with_name("out.csv"))
    return ["table", str(source), "--p1", "p1", "--p2", "p2", "--backend", backend, "-o", output]


def python(*arguments: object) -> None:
    subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True)


def worth_of_the_quick_route(source: Path) -> float:
    """The command's time in this process when it reads row by row, over its time as it is."""

    def run(route: AbstractContextManager[object]) -> None:
        with redirect_stdout(io.StringIO()), route:
            main(command(source, "numpy"))

    by_rows = patch.object(RegularText, "columns", return_value=None)
    t = race(NUMPY, 3, quick=partial(run, nullcontext()), by_rows=partial(run, by_rows))
    return t["by_rows"] / t["quick"]


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--peak", type=Path, help="internal: measure one run's memory")
    options = arguments.parse_args()
    be = start(options.backend)
    if options.peak:
        main(command(options.peak, be.name))
        print(peak_megabytes())
        raise SystemExit
    with tempfile.TemporaryDirectory() as folder:
        source, copy, peaks = Path(folder, "in.csv"), Path(folder, "copy.csv"), []
        make(source, ROWS // 10)
        print(f"Row by row takes {worth_of_the_quick_route(source):.1f} times as long.\n")
        for rows in (ROWS // 4, ROWS // 2, ROWS):
            make(source, rows)
            peak = peak_of(source)
            peaks.append([f"{rows:,}", f"{source.stat().st_size / 1e6:,.0f} MB", f"{peak:,.0f} MB"])
        ours = partial(python, "-m", "simgpu", *command(source, be.name))
        t = race(be, 5, ours=ours, Polars=partial(python, "-c", COPY["Polars"], source, copy))
        t |= race(be, 1, pandas=partial(python, "-c", COPY["pandas"], source, copy))
    row = [f"{t['ours']:.1f} s", *(f"{t['ours'] / t[name]:.2f}" for name in COPY)]
    table([f"{ROWS:,} rows", *(f"÷ {name} reading and writing" for name in COPY)], [row])
    table(["rows", "file", "peak memory"], peaks)
