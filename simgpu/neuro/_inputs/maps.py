"""Statistic maps, checked, with the points that each one tests."""

import math
from typing import Any, NamedTuple

import numpy as np

from simgpu._backend import Array, HostArray
from simgpu.neuro import _formats
from simgpu.neuro._formats import Dataset
from simgpu.neuro._geometry import Geometry
from simgpu.neuro._inputs import content, masks
from simgpu.neuro._statistics import Statistic


class Maps(NamedTuple):
    """Maps of one statistic, ready to be fitted."""

    #: (maps, points), on the host or on a device, and NaN at a map's own background.
    values: Array
    #: (points,) on the host: the points that any of the maps tests.
    mask: HostArray
    geometry: Geometry
    statistic: Statistic
    #: (maps or 1, points) of z, to use in place of the neighbours.
    prior: Array | None = None


def tested_points(
    rows: HostArray, kind: str, geometry: Geometry, doubts: list[str]
) -> tuple[HostArray, HostArray]:
    """The maps with NaN for each one's own background, and each one's default mask."""
    each = np.array([masks.foreground(row, kind, geometry, doubts) for row in rows])
    if len(each) > 1 and not (each == each[0]).all():
        rows = np.where(each, rows, math.nan)
    return rows, each


def mask_on(dataset: Dataset, mask_img: Any) -> HostArray:
    layers = _formats.values_on(dataset, mask_img, "mask")
    if len(layers) > 1:
        raise ValueError("The mask is a 4-D stack; pass one 3-D mask.")
    return masks.given_mask(layers[0])


def _without_zero_pvalues(
    rows: HostArray, inside: HostArray, kind: str, doubts: list[str]
) -> HostArray:
    """A permutation p of 0 means under one step, and not infinite evidence."""
    for number, row in enumerate(rows if kind in ("p", "1-p") else ()):
        p = row if kind == "p" else 1 - row
        is_zero = inside & (p == 0)
        if is_zero.any() and (step := masks.permutation_step(p[inside])):
            rows = rows.astype(float)
            rows[number, is_zero] = step / 2 if kind == "p" else 1 - step / 2
            doubts.append(
                f"The p-values are multiples of {step:.2g}, as from permutations, and some are 0. "
                f"Those were taken as {step / 2:.2g}; (1 + count) / (1 + "
                "permutations) avoids them. "
                "Pass a mask, or zeros at the brain's edge are taken as background."
            )
    return rows


def prepared(
    dataset: Dataset,
    numbers: list[int],
    statistic: Statistic,
    mask: HostArray | None,
    doubts: list[str],
) -> Maps:
    """Some maps of one statistic, checked, with the points that they test."""
    rows, kind = dataset.values[numbers[0] : numbers[-1] + 1], statistic.kind
    marked, each = tested_points(rows, kind, dataset.geometry, doubts if mask is None else [])
    for number, inside in zip(numbers, each, strict=True):
        content.check_content(dataset, number, inside, statistic, doubts)
        masks.note_holes(dataset.values[number], kind, dataset.geometry, doubts)
    tested = np.asarray(each.any(axis=0)) if mask is None else mask
    rows = _without_zero_pvalues(marked if mask is None else rows, tested, kind, doubts)
    return Maps(values=rows, mask=tested, geometry=dataset.geometry, statistic=statistic)
