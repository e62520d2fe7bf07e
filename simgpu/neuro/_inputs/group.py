"""The subjects' images and their design, fitted at every point that can be tested."""

import math

import numpy as np

from simgpu._backend import HostArray
from simgpu.neuro._geometry import Grid
from simgpu.neuro._inputs.design import Design
from simgpu.neuro._inputs.subjects import Subjects
from simgpu.neuro._rules.group import Group

# A brain fills under 2 litres, even the MNI template's with a generous mask.
_TOO_LARGE_FOR_A_BRAIN = 3.0
_POINTS_AT_ONCE = 2**12


def _has_enough(values: HostArray, design: Design) -> HostArray:
    """Points that vary, and that half of each group have, and two."""
    groups, is_present = design.model.groups, ~np.isnan(values)
    is_enough = np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1)
    for group in np.unique(groups) if not is_present.all() else ():
        size = np.count_nonzero(groups == group)
        is_enough &= is_present[:, groups == group].sum(axis=1) >= max(math.ceil(size / 2), 2)
    return np.asarray(is_enough)


def _doubt_signs(values: HostArray, design: Design, doubts: list[str]) -> None:
    weights = design.model.complete.weights[0]
    sample = values[:: 1 + len(values) // _POINTS_AT_ONCE]
    is_against_zero = design.within is None and abs(weights.sum()) > 1e-6
    if is_against_zero and np.count_nonzero(sample < 0) < 0.001 * np.count_nonzero(sample > 0):
        doubts.append(
            "Every value is positive or nearly so, and their mean is tested against 0, so nearly "
            "everything will be found. For accuracies, subtract chance from each image; for "
            "amounts such as thickness, compare groups or test a slope."
        )


def _doubt_extent(subjects: Subjects, mask: HostArray, doubts: list[str]) -> None:
    geometry = subjects.reference.geometry
    if not isinstance(geometry, Grid):
        return
    litres = mask.sum() * abs(np.linalg.det(geometry.affine[:3, :3])) / 1e6
    if litres > _TOO_LARGE_FOR_A_BRAIN:
        doubts.append(
            f"The tested voxels fill {litres:.1f} litres and a human brain under 2, so much of the "
            "test is outside the brain. Pass a brain mask (--mask)."
        )


def fitted_group(
    subjects: Subjects, design: Design, has_mask: bool, notes: list[str], doubts: list[str]
) -> tuple[Group, HostArray]:
    """The fit, and the mask of the points that it tests. It uses up the subjects' values."""
    values = subjects.values
    _doubt_signs(values, design, doubts)
    parts = np.array_split(values, 1 + len(values) // _POINTS_AT_ONCE)
    if design.within is not None:
        parts = [(design.within @ part.T).T.astype(np.float32) for part in parts]
        values = np.concatenate(parts)
    is_enough = np.concatenate([_has_enough(part, design) for part in parts])
    group, is_tested = Group.fitted(design.model, values, is_enough)
    if left_out := subjects.n_asked - int(is_tested.sum()):
        lack = "over half of the" if has_mask else "some"
        mend = "" if has_mask else " Pass a mask to test those that half have."
        notes.append(
            f"Left out: {left_out:,} {subjects.reference.geometry.unit} that {lack} subjects "
            f"lack, or that do not vary.{mend}"
        )
    if not design.model.complete.has_variance[0]:
        doubts.append(
            "One subject or block alone decides part of the contrast, so its noise cannot be told "
            "from an effect, and nothing can be found. Each group needs several."
        )
    mask = subjects.mask.copy()
    mask[subjects.mask] = is_tested
    _doubt_extent(subjects, mask, doubts)
    return group, mask
