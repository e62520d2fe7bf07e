"""`threshold_group`: subjects' images, tested by resampling."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy.special import stdtr

from simgpu import _engines
from simgpu._backend import NUMPY, BackendName, HostArray, resolve
from simgpu._backend.memory import budget
from simgpu._method.step_up import LinearStepUp
from simgpu._util import checks
from simgpu._util.errors import warn
from simgpu._util.progress import progress_bar
from simgpu.neuro import _formats
from simgpu.neuro._geometry import Reach
from simgpu.neuro._inputs.subjects import Subjects, load_subjects
from simgpu.neuro._report.outcome import Counts, Finding, Outcome
from simgpu.neuro._results import GroupResult
from simgpu.neuro._rules import group
from simgpu.neuro._rules.stack import NO_MESH
from simgpu.neuro._statistics import TAILS, Statistic, Tail

MAX_PERMUTATIONS = 10**6

# The t map is computed in float64, for this many points at a time.
_POINTS_AT_ONCE = 2**13
# On a CPU, larger batches of resamples are no quicker.
_CPU_BATCH_BYTES = 2**29


def _t_map(subjects: Subjects) -> tuple[HostArray, HostArray]:
    """Student's t of the mean, or of the second group's less the first's, and its df."""
    in_second, (n, points) = subjects.in_second, subjects.values.shape
    members = [np.ones(n, bool)] if in_second is None else [in_second, ~in_second]
    t, df = np.empty(points), subjects.is_present.sum(axis=0) - len(members)
    for start in range(0, points, _POINTS_AT_ONCE):
        some = slice(start, start + _POINTS_AT_ONCE)
        effect = within = inverse_sizes = 0.0
        for sign, own in zip((1, -1), members, strict=False):
            values, present = (
                subjects.values[own, some].astype(float),
                subjects.is_present[own, some],
            )
            size = present.sum(axis=0)
            mean = values.sum(axis=0) / size
            effect += sign * mean
            within += (((values - mean) * present) ** 2).sum(axis=0)
            inverse_sizes += 1 / size
        t[some] = effect / np.sqrt(np.maximum(within, 1e-300) / df[some] * inverse_sizes)
    return t, df


def _for_resampling(subjects: Subjects, tail: str) -> HostArray:
    """In place: the values at a size that float32 can square, and for two groups centred."""
    values = subjects.values
    if subjects.in_second is not None:
        values -= (values.sum(axis=0, dtype=float) / subjects.is_present.sum(axis=0)).astype(
            np.float32
        )
        values *= subjects.is_present
    values /= np.maximum(values.max(axis=0), -values.min(axis=0)) * (
        -1 if tail == "negative" else 1
    )
    return values


def _theta(rounds: int, subjects: Subjects) -> float:
    """The angle of the index: its weight on a typical point against its weight on all others."""
    if not rounds:
        return math.pi / 2
    near = subjects.reference.geometry.neighbourhood(subjects.mask, Reach(), NUMPY)
    counts = near.total(np.ones((1, subjects.values.shape[1]), np.float32))
    most_connected = np.flatnonzero(counts == np.median(counts).round())
    centre = most_connected[len(most_connected) // 2] if len(most_connected) else 0
    weights = np.zeros_like(counts)
    weights[0, centre] = 1
    for _ in range(rounds):
        weights = (weights + near.total(weights)) / (1 + counts)
    return math.asin(min(float(weights[0, centre] / np.linalg.norm(weights)), 1.0))


def threshold_group(
    imgs: Any,
    mask_img: Any = None,
    alpha: float = 0.05,
    groups: Any = None,
    tail: Tail = "two",
    n_permutations: int = 1000,
    seed: int = 0,
    backend: BackendName | None = None,
    *,
    mesh: Any = None,
    min_cluster: int = 1,
    max_memory: int | None = None,
    progress: bool | None = None,
) -> GroupResult:
    """Test a group's contrast images at a false discovery rate, with no model of the noise.

    Each voxel is pooled with its neighbourhood, and the null distribution comes from flipping the
    subjects' signs, or from permuting their labels. A discovery means that there is signal in the
    voxel or in its neighbourhood, and that its own p-value is at most `alpha`.

    Parameters
    ----------
    imgs : list or image
        A contrast image for each subject, or one stack of them, in any format that `threshold_map`
        reads. For two hemispheres' files, a ``[left, right]`` pair for each subject.
    mask_img : path or image, optional
        The voxels to test, each with the subjects that have data there, who must be half or more.
        By default, those that are finite and non-zero in every subject.
    alpha : float
        The false discovery rate.
    groups : array_like, optional
        One of two labels for each subject. The effect is the label that sorts last, less the other.
        Without it, the mean is tested against 0.
    tail : {"two", "positive", "negative"}
        Which effects to look for.
    n_permutations : int
        How many resamples to draw. If there are no more than this in all, every one is used.
    seed : int
        It gives the same resamples on every backend.
    backend : {None, "numpy", "cupy", "jax", "auto"}
        Where the resamples run.
    mesh : path, mesh or list, optional
        For data on a surface: its mesh, ``[left, right]``, or "fsaverage5".
    min_cluster : int
        Leave smaller clusters out of the tables, the label image and the picture.
    max_memory : int, optional
        Bytes of working memory for a batch of resamples, besides the images.
    progress : bool, optional
        Show a bar. By default only on a terminal or in a notebook.

    Returns
    -------
    GroupResult
        Like the result of `threshold_map`, with the t map and family-wise p-values.

    References
    ----------
    Du and Zhang, Annals of Statistics 42(4), 2014, section 6.3, for neighbours as the prior. The
    manual's page on maps has this rule's steps.

    Examples
    --------
    >>> import nibabel, numpy as np
    >>> from simgpu.neuro import threshold_group
    >>> data = np.random.default_rng(0).standard_normal((16, 16, 16, 20))
    >>> data[4:10, 4:10, 4:10] += 0.7
    >>> result = threshold_group(nibabel.Nifti1Image(data, np.eye(4)))
    >>> result.n_rejected > 2 * result.n_bh
    True
    """
    alpha, seed = checks.level("alpha", alpha), checks.whole_number("seed", seed, 0)
    checks.choice("tail", tail, TAILS)
    least_size = checks.whole_number("min_cluster", min_cluster, 0)
    limit = None if max_memory is None else checks.whole_number("max_memory", max_memory, 1)
    n_permutations = checks.whole_number("n_permutations", n_permutations, 1)
    if n_permutations > MAX_PERMUTATIONS or group.kept_bytes(n_permutations) > NUMPY.capacity():
        raise ValueError(
            f"n_permutations={n_permutations:,} is too many: the limit is {MAX_PERMUTATIONS:,}, "
            f"and each takes {group.kept_bytes(1):,} bytes of this machine's memory."
        )
    be = _engines.choose("auto", resolve(backend), 0).be
    notes: list[str] = []
    doubts: list[str] = []
    imgs = list(imgs) if hasattr(imgs, "__next__") else imgs
    subjects = load_subjects(imgs, mask_img, groups, mesh, notes, doubts)
    (n, points), geometry = subjects.values.shape, subjects.reference.geometry
    design = group.design_of(subjects.in_second, n, n_permutations, seed)
    is_symmetric = tail == "two" and (
        subjects.in_second is None or 2 * subjects.in_second.sum() == n
    )
    if (1 + (design.is_complete and is_symmetric)) / len(design.weights) > alpha / 2:
        more = "subjects" if design.is_complete else "permutations"
        doubts.append(
            f"{len(design.weights):,} resamples can show little or nothing at this "
            f"level; more {more} are needed."
        )
    if not geometry.has_neighbours:
        doubts.append(NO_MESH)
    if subjects.group_names is not None:
        notes.append("The effect is group {1} less group {0}.".format(*subjects.group_names))

    t, df = _t_map(subjects)
    p = stdtr(df, {"two": -np.abs(t), "positive": -t, "negative": t}[tail]) * (1 + (tail == "two"))
    with be.scope(), progress_bar(len(design.weights), "resamples", progress) as bar:
        allowed = budget(be, limit, group.working_bytes(points))
        fit = group.fit_group(
            values=_for_resampling(subjects, tail),
            n_present=subjects.is_present.sum(axis=0),
            design=design,
            neighbourhood=geometry.neighbourhood(subjects.mask, Reach(), be)
            if geometry.has_neighbours
            else None,
            alpha=alpha,
            two_sided=tail == "two",
            allowed=min(limit or _CPU_BATCH_BYTES, _CPU_BATCH_BYTES) if be is NUMPY else allowed,
            advance=bar.update,
            be=be,
        )
    warn(doubts)

    rejected, by_bh = fit.qvalues <= alpha, LinearStepUp(p[None, :], NUMPY).rejected(alpha)[0]
    reason = f"The data chose {fit.rounds} rounds of averaging with the neighbours."
    finding = Finding(
        statistic=Statistic("t", (float(df.max()),), tail),
        label="",
        mask=subjects.mask,
        values=np.clip(t, -1e30, 1e30).astype(np.float32),
        rejected=rejected,
        compute_qvalues=partial(np.asarray, fit.qvalues),
        counts=Counts.of(points, rejected, by_bh, t > 0),
        theta=_theta(fit.rounds, subjects),
        reason=reason
        if fit.rounds
        else "Each point was tested alone, since pooling found no more.",
    )
    settings = {
        "alpha": alpha,
        "stat": "t",
        "df": list(finding.statistic.df),
        "tail": tail,
        "method": "resampling",
        "n_subjects": n,
        "groups": subjects.group_names,
        "n_resamples": len(design.weights),
        "enumerated": design.is_complete,
        "seed": seed,
        "width": fit.rounds,
        "n_fwe": int(np.count_nonzero(fit.fwe_pvalues <= alpha)),
        "backend": be.name,
    }
    outcome = Outcome(
        findings=(finding,),
        geometry=geometry,
        format=subjects.reference.format,
        settings=settings,
        warnings=tuple(doubts),
        notes=tuple(notes),
        min_cluster=max(least_size, 1),
        inputs=_formats.files_in(imgs, mask_img, mesh),
    )
    return GroupResult(outcome, fit.fwe_pvalues)
