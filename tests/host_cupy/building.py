"""Build with g++. What is built is kept in a folder, named by the hash of its source."""

import hashlib
import os
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

CACHE = Path(
    os.environ.get("HOST_CUPY_CACHE", Path(tempfile.gettempdir(), f"host-cupy-{os.getuid()}"))
)
_COMMAND = ["g++", "-std=c++17", "-O1", "-w", "-fPIC", "-fpermissive", "-ffp-contract=off"]


class BuildError(Exception):
    """A compiler refused the source."""


@contextmanager
def in_place_of(path):
    """A path to write, which then takes this one's place at once, since processes share them."""
    CACHE.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=CACHE) as folder:
        yield Path(folder, "part")
        Path(folder, "part").replace(path)


def built(text, suffix, *flags):
    key = repr((text, list(map(str, flags)))).encode()
    path = CACHE / (hashlib.sha256(key).hexdigest()[:24] + suffix)
    if not path.exists():
        with in_place_of(path) as part:
            source = part.with_name("source")
            source.write_text(text)
            command = [*_COMMAND, *flags, source, "-o", part]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            if done.returncode:
                raise BuildError(done.stderr[:3000])
    return path
