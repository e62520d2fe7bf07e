"""A study's folder. docs/studies.md describes the format."""

import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from simgpu._backend import HostArray
from simgpu._util.files import PathLike, atomic

FORMAT = 1
MANIFEST = "study.json"


def _checksum(design: dict[str, Any], name: str, values: HostArray) -> int:
    """Ties a block's values to its design and its place."""
    return zlib.crc32(
        values.tobytes(), zlib.crc32(json.dumps([design, name], sort_keys=True).encode())
    )


class Checkpoints:
    def __init__(self, folder: Path, design: dict[str, Any]) -> None:
        self._folder, self._design = folder, design

    def _path(self, scenario: int, block: int) -> Path:
        return self._folder / "blocks" / f"{scenario:04}-{block:06}.npz"

    def load(self, scenario: int, block: int) -> HostArray | None:
        """The block's first replications, as many as were saved."""
        path = self._path(scenario, block)
        if not path.exists():
            return None
        try:
            with path.open("rb") as stream, np.load(stream, allow_pickle=False) as saved:
                values: HostArray = saved["values"]
                if saved["checksum"] == _checksum(self._design, path.name, values):
                    return values
        except (
            ValueError,
            KeyError,
            EOFError,
            OSError,
            RuntimeError,
            TypeError,
            zipfile.BadZipFile,
        ):
            pass
        raise ValueError(
            f"The checkpoint {path} is damaged, or belongs to another study. Nothing was changed. "
            "Delete that file and run again to recompute it."
        )

    def save(self, scenario: int, block: int, values: HostArray) -> None:
        path = self._path(scenario, block)
        with atomic(path) as temporary:
            np.savez(temporary, values=values, checksum=_checksum(self._design, path.name, values))


def _compare(manifest: Path, design: dict[str, Any]) -> None:
    try:
        stored = json.loads(manifest.read_text(encoding="utf-8"))
        version = stored["format"]
        theirs = dict(stored["design"]) if version == FORMAT else {}
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{manifest} is damaged. Nothing was changed. Restore it, or use a new folder."
        ) from error
    if version != FORMAT:
        raise ValueError(
            f"{manifest} has format version {version!r} and this simgpu reads {FORMAT}. "
            "Upgrade simgpu."
        )
    for key, ours in design.items():
        if theirs.get(key) != ours:
            raise ValueError(
                f"{manifest.parent} holds a study with a different design: {key} was "
                f"{theirs.get(key)} and is now {ours}. Nothing was changed. "
                "Use a new folder, or restore the design."
            )


@contextmanager
def opened(output: PathLike, design: dict[str, Any]) -> Iterator[Checkpoints]:
    """Lock the folder, and make sure that what it holds is this study."""
    folder = Path(output)
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise ValueError(
            f"Another process is already running a study in {folder}. "
            "Wait for it, or use another folder."
        ) from None
    try:
        if (manifest := folder / MANIFEST).exists():
            _compare(manifest, design)
        elif any(folder.glob("blocks/*.npz")):
            raise ValueError(
                f"{folder} has checkpoints but no {MANIFEST}. Restore it, or use a new folder."
            )
        else:
            with atomic(manifest) as temporary:
                text = json.dumps({"format": FORMAT, "design": design}, indent=2)
                temporary.write_text(text + "\n", encoding="utf-8")
        for leftover in (*folder.glob("blocks/.partial-*"), *folder.glob(f".partial-*-{MANIFEST}")):
            leftover.unlink()
        yield Checkpoints(folder, design)
    finally:
        lock.release()
