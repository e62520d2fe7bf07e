"""Matrices as text: FSL's design.mat and design.con, or rows of plain numbers."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from simgpu._backend import HostArray


class Matrix(NamedTuple):
    values: HostArray
    #: For each row, its name as a contrast, or "".
    names: list[str]


def read_matrix(path: Any) -> Matrix | None:
    """None if the file is something else, such as a table with a header."""
    name, data = os.fspath(path), Path(path).read_bytes()
    if data.startswith(b"MATLAB"):
        raise ValueError(f"{name} is MATLAB's. Save the design matrix from it as text.")
    text = data.decode(
        "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace"
    )
    header, is_fsl, body = text.rpartition("/Matrix")
    lines = [line.strip() for line in body.splitlines() if line.strip()]
    try:
        values = np.array([re.split(r"\s*[,;]\s*|\s+", line) for line in lines], float, ndmin=2)
    except ValueError as error:
        if not is_fsl:
            return None
        raise ValueError(f"The rows of {name} must be numbers, and equally long.") from error
    stated = dict(re.findall(r"^/(\w+)[ \t]*(.*?)\s*$", header, re.MULTILINE))
    rows, columns = stated.get("NumPoints", stated.get("NumContrasts")), stated.get("NumWaves")
    if any(x not in (None, str(n)) for x, n in zip((rows, columns), values.shape, strict=True)):
        raise ValueError(
            f"{name} declares {rows} rows and {columns} columns, and holds {len(values)} and "
            f"{values.shape[1]}. It is truncated or was edited; make it again."
        )
    names = [stated.get(f"ContrastName{i}", "").strip('"') for i in range(1, len(values) + 1)]
    return Matrix(values, names)
