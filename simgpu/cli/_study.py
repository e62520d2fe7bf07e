"""``simgpu study``."""

from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from simgpu import study
from simgpu._util.errors import require
from simgpu._util.files import atomic, refuse_overwrite
from simgpu.study import _checkpoints, _design

_SHOWN = ["procedure", "alpha", "fdr", "fdr_se", "power", "power_se", "discoveries"]


def _client(address: str | None) -> Any:
    if address is None:
        return nullcontext()
    return require("distributed", "dask").Client(address, timeout=15, set_as_default=False)


def run(options: Namespace) -> int:
    arguments = _design.load(options.design)
    for flag in ("backend", "replications"):
        if getattr(options, flag) is not None:
            arguments[flag] = getattr(options, flag)
    folder = Path(options.output)
    paths = [folder / "results.csv", folder / "replications.csv"][: 1 + options.per_replication]
    refuse_overwrite([*paths, folder / _checkpoints.MANIFEST], [options.design])
    if not (folder / _checkpoints.MANIFEST).exists() and any(path.exists() for path in paths):
        raise ValueError(f"{folder} has results that are not this study's; use a new folder.")
    with _client(options.scheduler) as client:
        # The second table comes from the checkpoints that the first one wrote.
        tables = [
            study.run(**arguments, output=folder, client=client, per_replication=i > 0)
            for i in range(len(paths))
        ]
    for table, path in zip(tables, paths, strict=True):
        with atomic(path) as temporary:
            table.to_csv(temporary, index=False)
    for name, rows in tables[0].groupby("scenario", sort=False):
        print(f"{name}\n{rows[_SHOWN].round(4).to_string(index=False)}\n")
    print(f"Wrote {', '.join(map(str, paths))}")
    return 0
