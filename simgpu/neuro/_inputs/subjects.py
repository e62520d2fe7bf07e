"""The subjects' images and their groups, checked and reduced to the points that can be tested."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from simgpu._backend import HostArray
from simgpu.neuro import _formats
from simgpu.neuro._formats import Dataset, meshes
from simgpu.neuro._formats.dataset import is_path
from simgpu.neuro._geometry import Grid
from simgpu.neuro._inputs.maps import mask_on


class Subjects(NamedTuple):
    #: The first image, with no values, for its geometry and format.
    reference: Dataset
    #: (points,): the points tested. The next two have a column for each of those.
    mask: HostArray
    #: float32 (subjects, tested), and whether each subject has data there.
    values: HostArray
    is_present: HostArray
    #: (subjects,): true for the second group; and the groups' names. None for one sample.
    in_second: HostArray | None
    group_names: list[str] | None


def _sources(imgs: Any) -> list[Any]:
    """One source for each subject or stack of them. Hemispheres' files are paired in order."""
    if isinstance(imgs, Mapping):
        sides = meshes.by_hemisphere(imgs, "images")
        lists = {side: list(x) if isinstance(x, list | tuple) else [x] for side, x in sides.items()}
    elif is_path(imgs) or hasattr(imgs, "mesh") or hasattr(imgs, "to_filename"):
        return [imgs]
    else:
        imgs = list(imgs)
        lists = {side: [x for x in imgs if _is_hemisphere(x, side)] for side in meshes.HEMISPHERES}
        if not all(lists.values()) or sum(map(len, lists.values())) < len(imgs):
            return list(imgs)
    if len({len(x) for x in lists.values()}) > 1:
        counts = " and ".join(f"{len(x)} {side}" for side, x in lists.items())
        raise ValueError(
            f"There are {counts} images; each subject needs one of each, in one order."
        )
    return [dict(zip(lists, pair, strict=True)) for pair in zip(*lists.values(), strict=True)]


def _is_hemisphere(source: Any, side: str) -> bool:
    """A volume may have such a name too, as the contrast of a left hand does."""
    if meshes.hemisphere_of(source) != side:
        return False
    return not isinstance(_formats.load(source, "subject").geometry, Grid)


def _datasets(sources: list[Any], mesh: Any) -> Iterator[Dataset]:
    if not sources:
        raise ValueError("There are no images; pass one for each subject, or one 4-D image.")
    first = _formats.load(sources[0], "first subject's", mesh)
    yield first
    for number, source in enumerate(sources[1:], 2):
        dataset = _formats.load(source, f"number {number}")
        _formats.check_same_points(
            first, dataset, f"image {dataset.name if is_path(source) else number}"
        )
        yield dataset


def _two_groups(groups: Any, n: int) -> tuple[HostArray, list[str]]:
    labels = np.asarray(groups)
    if labels.shape != (n,):
        raise ValueError(
            f"groups has shape {labels.shape}; it needs one label for each of the {n} subjects."
        )
    if any(x is None or x != x for x in labels.tolist()):
        raise ValueError(
            "groups has a missing label; give each subject one, or leave its image out."
        )
    names = np.unique(labels if labels.dtype != object else labels.astype(str))
    if len(names) != 2:
        shown = ", ".join(map(str, names[:6]))
        raise ValueError(
            f"groups must hold two different labels, and it holds {len(names)}: {shown}."
        )
    return np.asarray(labels.astype(names.dtype) == names[1]), [str(name) for name in names]


def _testable(is_present: HostArray, in_second: HostArray | None, has_mask: bool) -> HostArray:
    """Points where every subject has data; within a given mask, half of each group and two."""
    if not has_mask:
        return np.asarray(is_present.all(axis=0))
    members = [np.ones(len(is_present), bool)] if in_second is None else [in_second, ~in_second]
    enough = [
        is_present[own].sum(axis=0) >= max(math.ceil(own.sum() / 2), min(2, own.sum()))
        for own in members
    ]
    return np.asarray(np.all(enough, axis=0) & (is_present.sum(axis=0) >= len(members) + 1))


def load_subjects(
    imgs: Any, mask_img: Any, groups: Any, mesh: Any, notes: list[str], doubts: list[str]
) -> Subjects:
    sources, rows, given, reference = _sources(imgs), [], None, None
    for dataset in _datasets(sources, mesh):
        if reference is None:
            given = None if mask_img is None else mask_on(dataset, mask_img)
            reference = dataclasses.replace(dataset, values=np.empty((0, 0)))
        if len(sources) > 1 and len(dataset.values) > 1:
            doubts.append(
                f"{dataset.name} holds {len(dataset.values)} maps, and each was taken as a subject."
            )
        # Only points with data are kept, and most of a volume has none.
        for values in dataset.values:
            has_data = np.isfinite(values) & (values != 0) & (True if given is None else given)
            rows.append((has_data, values[has_data].astype(np.float32)))
        del dataset
    assert reference is not None
    in_second, names = (None, None) if groups is None else _two_groups(groups, len(rows))
    if len(rows) < (2 if groups is None else 3):
        raise ValueError(
            f"A group needs more subjects than {len(rows)}. For one map, use threshold_map."
        )
    for number, (has_data, _) in enumerate(rows, 1):
        if not has_data.any():
            raise ValueError(
                f"Subject {number} has no finite non-zero value to test; leave it out."
            )

    anywhere = np.logical_or.reduce([has_data for has_data, _ in rows])
    is_present = np.array([has_data[anywhere] for has_data, _ in rows])
    values = np.zeros(is_present.shape, np.float32)
    for number, present in enumerate(is_present):
        values[number, present] = rows[number][1]
    del rows
    highest = values.max(axis=0, where=is_present, initial=-np.inf)
    varies = highest > values.min(axis=0, where=is_present, initial=np.inf)
    is_tested = _testable(is_present, in_second, given is not None) & varies
    if not is_tested.any():
        raise ValueError("No voxel has varying data from enough subjects: nothing to test.")
    if left_out := int((anywhere.sum() if given is None else given.sum()) - is_tested.sum()):
        rule = "Pass a mask to test those that half have." if given is None else ""
        lack = "some" if given is None else "over half of the"
        notes.append(
            (
                f"Left out: {left_out:,} {reference.geometry.unit} that {lack} subjects "
                f"lack, or that do not vary. {rule}"
            ).strip()
        )
    mask = anywhere.copy()
    mask[anywhere] = is_tested
    return Subjects(
        reference=reference,
        mask=mask,
        values=values.compress(is_tested, axis=1),
        is_present=is_present.compress(is_tested, axis=1),
        in_second=in_second,
        group_names=names,
    )
