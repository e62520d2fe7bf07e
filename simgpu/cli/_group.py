"""``simgpu group``."""

import re
from argparse import Namespace
from pathlib import Path

from simgpu._tables.decoding import as_utf8
from simgpu._util.files import refuse_overwrite
from simgpu.cli._map import prepare_to_draw, report
from simgpu.neuro import threshold_group


def _labels(path: str, images: list[str]) -> list[str] | list[float]:
    """A label on each line in the images' order, or lines of an image's name and its label."""
    text = as_utf8(Path(path).read_bytes(), None, []).decode()
    lines = [line.strip() for line in text.splitlines() if line.strip() and line[0] != "#"]
    rows = [[cell.strip("\"' ") for cell in re.split(r"[,;\t]", line)] for line in lines]
    if len(rows) == 1:
        rows = [[cell] for cell in re.split(r"[,;\s]+", lines[0])]
    elif len(set(lines)) > 3 and all(len(row) == 1 for row in rows):
        rows = [line.split() for line in lines]
    last_cells = [row[-1] for row in rows]
    if len(set(last_cells)) == 3 and last_cells.count(last_cells[0]) == 1:
        rows = rows[1:]  # A header.
    labels = [row[-1] for row in rows]
    if any(len(row) > 1 for row in rows) and len(images) > 2:
        labels = _by_name(rows, images, path)
    is_numeric = all(re.fullmatch(r"-?\d+(\.\d*)?", label) for label in labels)
    return [float(label) for label in labels] if is_numeric else labels


def _by_name(rows: list[list[str]], images: list[str], path: str) -> list[str]:
    """Each image's label, from the one row whose first cell is part of the image's path."""
    patterns = [re.compile(rf"(?<![A-Za-z0-9]){re.escape(row[0])}(?![A-Za-z0-9])") for row in rows]
    numbers = []
    for image in images:
        found = [i for i, pattern in enumerate(patterns) if pattern.search(image)]
        if len(found) != 1:
            raise ValueError(
                f"{len(found)} rows of {path} name {image}, and one must. Name each image or "
                "subject once, or give only the labels, one to a line in the images' order."
            )
        numbers += found
    return [rows[i][-1] for i in dict.fromkeys(numbers)]  # Two hemispheres share a row.


def run(options: Namespace) -> int:
    prepare_to_draw()
    if options.groups:
        outputs = (
            Path(options.output, name) for name in ("clusters.csv", "peaks.csv", "summary.json")
        )
        refuse_overwrite(outputs, [options.groups])
    result = threshold_group(
        options.images,
        options.mask,
        options.alpha,
        _labels(options.groups, options.images) if options.groups else None,
        options.tail,
        options.permutations,
        options.seed,
        options.backend,
        mesh=options.mesh,
        min_cluster=options.min_cluster,
        max_memory=options.max_memory,
    )
    return report(result, options)
