"""`threshold_map`: one statistic image, or a stack of them."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from simgpu._backend import BackendName, HostArray, resolve
from simgpu._method.neighbours import Summary
from simgpu._util import checks
from simgpu._util.errors import warn
from simgpu.neuro import _content, _formats, _masks
from simgpu.neuro._formats import Dataset
from simgpu.neuro._geometry import Reach
from simgpu.neuro._outcome import Counts, Finding, Outcome
from simgpu.neuro._points import MapMethod, Maps, Options, PointFit, fit_points, tested_points
from simgpu.neuro._results import MapResult
from simgpu.neuro._statistics import Stat, Statistic, Tail


def mask_on(dataset: Dataset, mask_img: Any) -> HostArray:
    masks = _formats.values_on(dataset, mask_img, "mask")
    if len(masks) > 1:
        raise ValueError("The mask is a 4-D stack; pass one 3-D mask.")
    return _masks.given_mask(masks[0])


def _without_zero_pvalues(
    rows: HostArray, inside: HostArray, kind: str, doubts: list[str]
) -> HostArray:
    """A permutation p of 0 means under one step, and not infinite evidence."""
    for number, row in enumerate(rows if kind in ("p", "1-p") else ()):
        p = row if kind == "p" else 1 - row
        is_zero = inside & (p == 0)
        if is_zero.any() and (step := _masks.permutation_step(p[inside])):
            rows = rows.astype(float)
            rows[number, is_zero] = step / 2 if kind == "p" else 1 - step / 2
            doubts.append(
                f"The p-values are multiples of {step:.2g}, as from permutations, and some are 0. "
                f"Those were taken as {step / 2:.2g}; (1 + count) / (1 + "
                "permutations) avoids them. "
                "Pass a mask, or zeros at the brain's edge are taken as background."
            )
    return rows


def _prepared(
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
        _content.check_content(dataset, number, inside, statistic, doubts)
        _masks.note_holes(dataset.values[number], kind, dataset.geometry, doubts)
    tested = np.asarray(each.any(axis=0)) if mask is None else mask
    rows = _without_zero_pvalues(marked if mask is None else rows, tested, kind, doubts)
    return Maps(values=rows, mask=tested, geometry=dataset.geometry, statistic=statistic)


def _qvalues_of(fit: PointFit, row: int) -> HostArray:
    with fit.be.scope():
        return fit.be.to_host(fit.qvalues[row, :])


def _findings(maps: Maps, fit: PointFit, labels: list[str]) -> Iterator[Finding]:
    read, voxels = fit.be.to_host, fit.voxels
    rejected, by_bh, is_positive = map(
        read, (fit.rejected, voxels.alone <= voxels.bh_cut, fit.is_positive)
    )
    n_tested, theta = read(voxels.m), read(fit.theta)
    for row, (label, reason) in enumerate(zip(labels, fit.reasons(), strict=True)):
        qvalues = partial(_qvalues_of, fit, row)
        yield Finding(
            statistic=maps.statistic,
            label=label,
            mask=maps.mask,
            values=maps.values[row][maps.mask],
            rejected=rejected[row],
            # A device's are read now, so that the result holds nothing there.
            compute_qvalues=qvalues if fit.be.name == "numpy" else partial(np.asarray, qvalues()),
            counts=Counts.of(int(n_tested[row, 0]), rejected[row], by_bh[row], is_positive[row]),
            theta=float(theta[row]),
            reason=reason,
        )


def threshold_map(
    stat_img: Any,
    mask_img: Any = None,
    alpha: float = 0.05,
    stat: Stat | None = None,
    df: float | Sequence[float] | None = None,
    tail: Tail = "two",
    *,
    neighbours: Literal[6, 18, 26] = 6,
    radius: float | None = None,
    summary: Summary = "mean",
    prior_img: Any = None,
    method: MapMethod = "signed",
    backend: BackendName | None = None,
    mesh: Any = None,
    min_cluster: int = 1,
) -> MapResult:
    """Threshold a statistic image at a false discovery rate, with the neighbours as the prior.

    A discovery means that there is signal in the voxel or in its neighbourhood. The share of
    discoveries with no signal of their own is measured at under 1.5 `alpha`. Where it cannot tell
    that pooling is safe, the answer is Benjamini–Hochberg's, and the summary says why.

    Parameters
    ----------
    stat_img : path or image
        An unthresholded map, or a stack of maps that are fitted separately. A volume, an AFNI
        bucket (``"stats+tlrc[1]"`` picks a sub-brick), a CIFTI file, a nilearn SurfaceImage, or
        surface data for one hemisphere or as ``[left, right]``.
    mask_img : path or image, optional
        The voxels or vertices to test. By default, the finite non-zero ones.
    alpha : float
        The false discovery rate.
    stat : {"z", "t", "F", "p", "1-p", "neglog10", "signed-neglog10"}, optional
        What the map holds. Needed unless the header says.
    df : float or (float, float), optional
        Degrees of freedom of t or F. Needed unless the header says.
    tail : {"two", "positive", "negative"}
        Which effects to look for. For p-values, "positive" or "negative" declares them one-sided.
        F maps and two-sided p-values have no sign, and get plain BH with a warning.
    neighbours : {6, 18, 26}
        Voxels that share a face, also an edge, or also a corner.
    radius : float, optional
        Use every voxel within this many mm instead.
    summary : {"mean", "median"}
        How the neighbours are summarised.
    prior_img : path or image, optional
        A z map such as a localiser, used in place of the neighbours.
    method : {"signed", "paper"}
        "paper" is method II on the neighbours' p-values. It fails on most real maps.
    backend : {None, "numpy", "cupy", "jax", "auto"}
        Where the neighbourhoods and the fit run.
    mesh : path, mesh or list, optional
        For data on a surface: its mesh, ``[left, right]``, or "fsaverage5".
    min_cluster : int
        Leave smaller clusters out of the tables, the label image and the picture. The FDR is that
        of the unfiltered set.

    Returns
    -------
    MapResult
        The images, the tables and the summary.

    References
    ----------
    Du and Zhang, Annals of Statistics 42(4), 2014, section 6.3, for neighbours as the prior. The
    manual's page on maps has this rule's steps.

    Examples
    --------
    >>> from simgpu.neuro import threshold_map
    >>> from nilearn.datasets import load_sample_motor_activation_image
    >>> threshold_map(load_sample_motor_activation_image(), stat="z").n_bh
    4081
    """
    options = Options(alpha=alpha, reach=Reach(neighbours, radius), summary=summary, method=method)
    least_size, be = checks.whole_number("min_cluster", min_cluster, 0), resolve(backend)
    doubts: list[str] = []
    notes: list[str] = []
    dataset = _content.statistic_maps(_formats.load(stat_img, "statistic", mesh), stat, notes)
    statistics = [
        _content.statistic_of(declared, values, stat, df, tail, doubts)
        for declared, values in zip(dataset.declared, dataset.values, strict=True)
    ]
    mask = None if mask_img is None else mask_on(dataset, mask_img)
    prior = None if prior_img is None else _formats.values_on(dataset, prior_img, "prior")
    if prior is not None and len(prior) not in (1, len(statistics)):
        raise ValueError(
            f"The prior holds {len(prior)} maps; it must hold one, or one for each map."
        )

    findings: list[Finding] = []
    for statistic, run in itertools.groupby(range(len(statistics)), statistics.__getitem__):
        numbers = list(run)
        maps = _prepared(dataset, numbers, statistic, mask, doubts)
        maps = maps._replace(prior=prior if prior is None or len(prior) == 1 else prior[numbers])
        with be.scope():
            fit = fit_points(maps, options, doubts, be)
            findings += _findings(maps, fit, [dataset.declared[i].label for i in numbers])
    doubts = list(dict.fromkeys(doubts))
    warn(doubts)

    is_uniform = len(set(statistics)) == 1
    settings = {
        "alpha": options.alpha,
        "stat": statistics[0].kind if is_uniform else [x.kind for x in statistics],
        "df": list(statistics[0].df) if is_uniform else [list(x.df) for x in statistics],
        "tail": tail,
        "neighbours": neighbours,
        "radius": radius,
        "summary": summary,
        "method": method,
        "prior": "neighbours" if prior is None else "image",
        "backend": be.name,
    }
    outcome = Outcome(
        findings=tuple(findings),
        geometry=dataset.geometry,
        format=dataset.format,
        settings=settings,
        warnings=tuple(doubts),
        notes=tuple(notes),
        min_cluster=max(least_size, 1),
        inputs=_formats.files_in(stat_img, mask_img, prior_img, mesh),
    )
    return MapResult(outcome)
