"""Numba's cache is a convenience: its faults cost a compilation, never an error."""

import os
import sys

import pytest
from helpers import python

SCRIPT = """
import sys, numpy as np
from simgpu._engines.cpu.normal import compiled_p_to_z
sys.stderr.isatty = lambda: True
print(compiled_p_to_z(np.array([0.5]))[0])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="limits the size of files")
@pytest.mark.slow
def test_a_full_disk_and_damaged_files(tmp_path):
    def compiles(first=""):
        done = python("-c", first + SCRIPT, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
        assert (done.returncode, done.stdout) == (0, "0.0\n"), done.stderr
        return "compiling" in done.stderr

    assert compiles("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000))")
    assert compiles()
    for pattern in ("*.nbc", "*.nbi"):
        for path in list(tmp_path.rglob(pattern)):
            os.truncate(path, 100)
        assert compiles()
    assert not compiles()
