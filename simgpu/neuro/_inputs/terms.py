"""A design's columns become a linear model, or are refused with the reason."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from simgpu._backend import HostArray
from simgpu.neuro._inputs import contrasts
from simgpu.neuro._inputs.columns import Column
from simgpu.neuro._inputs.contrasts import listed
from simgpu.neuro._rules.linear_model import LinearModel

_MEAN = "the mean"
# A column of a design matrix that marks at most so many images may be one subject's.
_MOST_VISITS = 4


class Terms(NamedTuple):
    """The model's columns, with a row for each image."""

    #: By name, the tested ones first; and the contrast's weights, less any zeros at its end.
    columns: dict[str, HostArray]
    weights: HostArray
    words: str
    #: The labels that are compared, if any are; and of two, the one subtracted and the other.
    compared: Column | None = None
    pair: list[str] | None = None
    #: Whose visit each image is, if a design matrix shows that.
    subjects: Column | None = None


def _centred(column: Column, doubts: list[str]) -> HostArray:
    """A number's column, or one for each label but the first, less its mean."""
    if column.numbers is None:
        values = column.indicators[:, 1:] if len(column.levels) > 1 else column.indicators
        return np.asarray(values - values.mean(axis=0))
    distinct = np.unique(column.numbers)
    is_counting = distinct[0] in (0, 1) and (np.diff(distinct) == 1).all()
    if is_counting and 2 < len(distinct) <= len(column.labels) / 3:
        doubts.append(
            f"{column.name} holds {listed(column.levels)}, which were taken as amounts on a line. "
            "If they are codes for groups, write them as text, or as a pandas Categorical."
        )
    return np.asarray(column.numbers - column.numbers.mean())[:, None]


def of_columns(
    test: Column | None, contrast: Any, adjust: list[Column], n: int, doubts: list[str]
) -> Terms:
    nuisance, mean = {x.name: _centred(x, doubts) for x in adjust}, {_MEAN: np.ones((n, 1))}
    if not isinstance(contrast, str | None) or (test is None and contrast is not None):
        raise ValueError(
            'A contrast is words such as "b - a", with their column as test (--test); or it is '
            "weights, with a design matrix and no test or adjust."
        )
    if test is None:
        return Terms(mean | nuisance, np.ones(1), _MEAN)
    if test.name in nuisance:
        raise ValueError(f"{test.name} is both tested and adjusted for; leave it out of adjust.")
    if test.numbers is not None and contrast is None and len(test.levels) > 2:
        slope = {test.name: _centred(test, doubts)}
        return Terms(slope | mean | nuisance, np.ones(1), f"the slope of {test.name}")
    weights, words = contrasts.of_labels(contrast, test.levels, test.name)
    is_pair = np.count_nonzero(weights) == 2 and weights.min() < 0 < weights.max()
    pair = [test.levels[weights.argmin()], test.levels[weights.argmax()]] if is_pair else None
    return Terms({test.name: test.indicators} | nuisance, weights, words, test, pair)


def of_matrix(given: list[Column], contrast: Any, test: Any, doubts: list[str]) -> Terms:
    if words := [column.name for column in given if column.numbers is None]:
        raise ValueError(f"Column {words[0]!r} is not numbers, so a contrast cannot weigh it.")
    weights, name = contrasts.of_columns(contrast, test, len(given))
    matrix = np.array([column.numbers for column in given]).T
    if not np.isfinite(matrix).all():
        row = np.isfinite(matrix).all(axis=1).argmin() + 1
        raise ValueError(f"Row {row} of the design has a missing value; fill it in.")
    if np.abs(matrix @ np.linalg.lstsq(matrix, np.ones(len(matrix)))[0] - 1).max() > 1e-4:
        doubts.append(
            "The design matrix does not model the mean, which is then taken to be 0. Add a column "
            "of ones, unless that is meant."
        )
    has_groups = LinearModel(matrix, weights, np.arange(len(matrix))).groups.any()
    roles = Column("role", [f"rows weighted {x:g}" for x in matrix @ weights])

    # FSL's paired designs have a column of ones for each subject.
    is_marker = np.isin(matrix, (0, 1)).all(axis=0) & (weights == 0)
    is_subject = is_marker & np.isin(matrix.sum(axis=0), range(2, _MOST_VISITS + 1))
    subjects = None
    if is_subject.sum() > 2 and (matrix[:, is_subject].sum(axis=1) == 1).all():
        subjects = Column("subject", [str(i + 1) for i in matrix[:, is_subject].argmax(axis=1)])
    kept = np.flatnonzero(~is_subject) if subjects else np.arange(len(given))
    columns = {given[j].name: matrix[:, [j]] for j in kept}
    return Terms(columns, weights[kept], name, roles if has_groups else None, None, subjects)


def _differences(subjects: Column) -> tuple[Any, HostArray]:
    """Orthonormal differences among each subject's visits, and an image of each one's subject."""
    codes, sizes = subjects.codes, np.bincount(subjects.codes)
    if sizes.min() < 2:
        raise ValueError(
            f"{subjects.name} {subjects.levels[sizes.argmin()]} has one image, which cannot be "
            f"paired. Leave it out, or keep it by giving {subjects.name} as blocks and not paired."
        )
    by_subject = np.argsort(codes, kind="stable")
    within = sparse.block_diag([sparse.csr_array(linalg.helmert(size)) for size in sizes], "csr")
    first_images = by_subject[np.cumsum(sizes) - sizes]
    return within[:, np.argsort(by_subject)], np.repeat(first_images, sizes - 1)


def _rank(matrix: HostArray) -> int:
    """Columns that were saved to six digits are still seen to be collinear."""
    scaled = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    return int(np.linalg.matrix_rank(scaled, tol=1e-5))


def _check_columns(columns: dict[str, HostArray], paired: Column | None) -> None:
    """Name the first columns that add nothing to those before them."""
    n = len(next(iter(columns.values())))
    so_far = np.zeros((n, 1)) if paired is None else paired.indicators
    before, rank = [f"the pairing by {paired.name}"] if paired else [], _rank(so_far)
    for name, own in columns.items():
        so_far = np.hstack([so_far, own])
        added, rank = _rank(so_far) - rank, _rank(so_far)
        if rank >= n:
            raise ValueError(
                f"A group needs more subjects than {n} to fit {listed([*before, name])}. Adjust "
                "for less; or for one map, use threshold_map."
            )
        # The pairing holds the mean, and with it part of whatever else does. `model_of` checks that
        # the contrast is not in that part.
        holds_mean = paired is not None and np.isin(own, (0, 1)).all()
        if added < own.shape[1] and not holds_mean:
            mend = "Pairing removes all that is fixed for a subject. " * (paired is not None)
            raise ValueError(
                f"The design is collinear: {name} is constant, or follows from "
                f"{listed(before) or 'the rest'}. {mend}Leave it out."
            )
        before.append(name)


def model_of(terms: Terms, paired: Column | None, blocks: Column | None) -> tuple[LinearModel, Any]:
    """The model; and for paired visits, the matrix that makes its rows from the images."""
    within, images = (None, slice(None)) if paired is None else _differences(paired)
    _check_columns(terms.columns, paired)
    matrix = np.hstack(list(terms.columns.values()))
    weights = np.pad(terms.weights, (0, matrix.shape[1] - len(terms.weights)))
    units = blocks or paired
    codes = np.arange(len(matrix)) if units is None else units.codes
    if paired is not None:
        if len(set(zip(paired.labels, codes, strict=True))) > len(paired.levels):
            raise ValueError(f"A {paired.name}'s visits lie in different blocks; put them in one.")
        differences = within @ matrix
        matrix = differences * (np.abs(differences) > 1e-12 * np.abs(matrix).max(axis=0))
    model = LinearModel(matrix, weights, codes[images])
    if not matrix.any() or not model.complete.is_estimable[0]:
        raise ValueError(
            f"The contrast, {terms.words}, cannot be estimated from differences within subjects. "
            "Test something that changes between visits; or to compare subjects, use blocks "
            "(--blocks) in place of paired."
        )
    if np.abs(model.sandwich_terms).max() < 1e-6:
        raise ValueError(
            f"The noise in {terms.words} cannot be estimated: each group is a single block. Blocks "
            "are for relatives or repeated images, and unequal variances need none."
        )
    return model, within
