"""A study's folder. docs/studies.md describes the format."""

import json
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from simgpu._backend import HostArray
from simgpu._util.files import PathLike, atomic
from simgpu.study import _manifest
from simgpu.study._manifest import Manifest


class Checkpoints:
    """The blocks of a study. Scenarios are numbered as in the study in hand."""

    def __init__(self, folder: Path, ours: Manifest) -> None:
        self.folder = folder
        self._saved: dict[int, list[int]] = {}
        for path in sorted(folder.glob("blocks/*.npz")):
            if match := re.fullmatch(r"(\d+)-(\d+)", path.stem):
                self._saved.setdefault(int(match[1]), []).append(int(match[2]))
        manifest = folder / _manifest.FILE
        if self._saved and not manifest.exists():
            raise ValueError(
                f"{folder} has checkpoints but no {_manifest.FILE}. "
                "Restore it, or use a new folder."
            )
        #: What the folder held. A study with no block yet has no claim on it.
        self.stored = _manifest.read(manifest) if manifest.exists() else None
        self.stored = self.stored if self._saved else None
        self._manifest, self._positions = _manifest.merged(self.stored or ours, ours, folder)
        self._is_written = self._manifest == self.stored

    def claim(self) -> None:
        """Bring the folder's manifest up to date, before anything depends on it."""
        if not self._is_written:
            self._manifest.write(self.folder)
            self._is_written = True

    def saved_blocks(self, scenario: int) -> list[int]:
        """The blocks that the folder held when it was opened."""
        return self._saved.get(self._positions[scenario], [])

    def _path(self, scenario: int, block: int) -> Path:
        return self.folder / "blocks" / f"{self._positions[scenario]:04}-{block:06}.npz"

    def _checksum(self, scenario: int, name: str, values: HostArray) -> int:
        """Ties a block's values to its design and its place."""
        identity = self._manifest.identity_of(self._positions[scenario])
        of_place = zlib.crc32(json.dumps([identity, name], sort_keys=True).encode())
        return zlib.crc32(values.tobytes(), of_place)

    def load(self, scenario: int, block: int) -> HostArray | None:
        """The block's first replications, as many as were saved."""
        path = self._path(scenario, block)
        if not path.exists():
            return None
        try:
            with path.open("rb") as stream, np.load(stream, allow_pickle=False) as saved:
                values: HostArray = saved["values"]
                if saved["checksum"] == self._checksum(scenario, path.name, values):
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
        self.claim()
        with atomic(path) as temporary:
            np.savez(temporary, values=values, checksum=self._checksum(scenario, path.name, values))


@contextmanager
def opened(output: PathLike, ours: Manifest) -> Iterator[Checkpoints]:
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
        store = Checkpoints(folder, ours)
        for pattern in ("blocks/.partial-*", f".partial-*-{_manifest.FILE}"):
            for leftover in folder.glob(pattern):
                leftover.unlink()
        yield store
    finally:
        lock.release()
