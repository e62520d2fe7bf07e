"""Maps: the rule, its error rates, and files as they really come."""

import gzip
import itertools
import json
import math
import pickle

import brains
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import BACKEND, host
from nilearn import datasets, plotting
from scipy import ndimage, special, stats

import simgpu
from simgpu import neuro, study
from simgpu._backend import NUMPY
from simgpu._method.distributions import f_to_z, t_to_z
from simgpu._method.neighbours import GraphNeighbourhood, GridNeighbourhood, neighbour_table
from simgpu.neuro import _geometry

AFFINE = np.array([[-2.0, 0, 0, 30], [0, 2, 0.1, -20], [0, 0, 3, -10], [0, 0, 0, 1]])
I, J, K = np.indices((26, 24, 20))  # noqa: E741
MASK = ((I - 13) / 12) ** 2 + ((J - 12) / 11) ** 2 + ((K - 10) / 9) ** 2 < 1
PEAK = (8, 12, 10)
BALL = (I - 8) ** 2 + (J - 12) ** 2 + (K - 10) ** 2 <= 16
OTHER = (I - 19) ** 2 + (J - 12) ** 2 + (K - 10) ** 2 <= 9
Z = MASK * (np.random.default_rng(0).standard_normal(MASK.shape) + 3 * BALL - 3 * OTHER)


def image(data, affine=AFFINE):
    return nib.Nifti1Image(data.astype(np.float32) if data.dtype == bool else data, affine)


def threshold(img, *args, **options):
    return neuro.threshold_map(
        image(img) if isinstance(img, np.ndarray) else img, *args, **options, **BACKEND
    )


def found(*args, **options):
    return threshold(*args, **options).rejected_img.get_fdata() > 0


@pytest.mark.parametrize("how", ["mean", "median"])
@pytest.mark.parametrize(
    ("neighbours", "radius", "size"), [(6, None, 6), (18, None, 18), (26, None, 26), (6, 3.0, 10)]
)
def test_neighbourhoods(how, neighbours, radius, size):
    rng = np.random.default_rng(0)
    mask = rng.random((5, 6, 7)) < 0.3
    volume = np.where(mask, rng.normal(size=mask.shape), np.nan)
    steps = _geometry.steps(neighbours, radius, np.diag([2, 2, 3.0]))
    assert len(steps) == size
    padded = np.pad(volume, 1, constant_values=np.nan)
    expected = [
        pd.Series(padded[tuple((at + 1 + steps).T)]).dropna().agg(how) for at in np.argwhere(mask)
    ]
    neighbourhoods = [GridNeighbourhood(mask, steps, NUMPY)]
    if size == 6:
        edges = _geometry.Grid.of_array(mask.shape).edges(mask.ravel())
        neighbourhoods.append(GraphNeighbourhood(neighbour_table(mask.sum(), edges), NUMPY))
    for near in neighbourhoods:
        np.testing.assert_allclose(near.summarise(volume[mask][None], how)[0][0], expected)


@pytest.mark.parametrize(("tail", "bh"), [("two", 4081), ("positive", 2913)])
def test_motor_map(tail, bh):
    path = datasets.load_sample_motor_activation_image()
    result = threshold(path, stat="z", tail=tail)
    assert (result.n_tested, result.n_bh) == (45448, bh)
    assert result.n_rejected >= bh
    np.testing.assert_array_equal(
        result.q_img.get_fdata() <= 0.05, result.rejected_img.get_fdata() > 0
    )


CELLS = [
    study.Balls(size=24, radii=radii, fwhm=fwhm, both_signs=True)
    for radii, fwhm in itertools.product([(), (2, 3, 4)], [0, 2.5, 4])
]


@pytest.mark.parametrize(
    "scenario",
    [*CELLS, study.Balls(size=24, radii=(2,) * 4, mean=4, tail="positive")],
    ids=study._names.name_of,
)
def test_short_validation(scenario):
    ours, bh = study.run(scenario, ["map", "bh"], 300, **BACKEND).itertuples()
    assert ours.fdr_near <= 0.05 + 3 * ours.fdr_near_se
    assert ours.fdr <= 0.075
    if scenario.radii:
        assert ours.power >= bh.power * (4 if (scenario.fwhm, scenario.mean) == (0, 2.5) else 1)


def test_smooth_noise_has_its_smoothness():
    p = [
        host(study.replicate(study.Balls(radii=(), fwhm=2.5, tail="positive"), i).p2)
        for i in range(20)
    ]
    z = stats.norm.isf(p).reshape(20, 40, 40, 40)
    for products, expected in (
        (z * z, 1),
        (z[..., 1:] * z[..., :-1], 2 ** (-2 / 2.5**2)),
        (z[:, 1:] * z[:, :-1], 2 ** (-2 / 2.5**2)),
    ):
        means = products.mean(axis=(1, 2, 3))
        assert abs(means.mean() - expected) < 4 * stats.sem(means)


@pytest.mark.parametrize("tail", ["two", "positive", "negative"])
@pytest.mark.parametrize(
    "options", [{}, {"summary": "median", "neighbours": 18}, {"radius": 4}, {"method": "paper"}]
)
def test_outputs_agree(tail, options):
    result = threshold(Z, stat="z", tail=tail, **options)
    rejected, q = result.rejected_img.get_fdata() > 0, result.q_img.get_fdata()
    p = {
        "two": 2 * stats.norm.sf(abs(Z)),
        "positive": stats.norm.sf(Z),
        "negative": stats.norm.cdf(Z),
    }[tail]
    assert result.n_bh == (stats.false_discovery_control(p[MASK]) <= 0.05).sum()
    assert result.n_rejected == rejected.sum() == result.clusters["size"].sum()
    np.testing.assert_array_equal(q <= 0.05, rejected)
    np.testing.assert_array_equal(result.thresholded_img.get_fdata(), Z * rejected)
    assert (q[~MASK] == 1).all()
    if "method" not in options:
        assert result.n_rejected > result.n_bh


def test_the_papers_recipe_is_method_two():
    p = np.where(MASK, stats.norm.sf(Z), 0)
    faces = ndimage.generate_binary_structure(3, 1).astype(float)
    faces[1, 1, 1] = 0
    p1 = ndimage.convolve(p, faces)[MASK] / ndimage.convolve(1.0 * MASK, faces)[MASK]
    expected = simgpu.sim_fdr(p1, p[MASK], 0.2, method="nonparametric").rejected
    np.testing.assert_array_equal(
        found(Z, None, 0.2, "z", tail="positive", method="paper")[MASK], expected
    )


def test_a_result_can_be_sent_between_processes():
    result = pickle.loads(pickle.dumps(neuro.threshold_map(image(Z), stat="z")))
    assert (result.q_img.get_fdata() <= 0.05).sum() == result.n_rejected > 0


def test_isolated_voxels_stand_alone():
    z = Z.copy()
    z[0, 0, 1], z[25, 0, 0] = 6, 0.5
    assert found(z, stat="z")[[0, 25], 0, [1, 0]].tolist() == [True, False]
    scattered = np.where((I + J + K) % 2, Z, 0)
    assert threshold(scattered, stat="z").n_rejected == threshold(scattered, stat="z").n_bh > 0


def test_a_localiser():
    noise = np.random.default_rng(1).standard_normal((2, *Z.shape)) * MASK
    localiser = image(noise[0] + 3 * BALL - 3 * OTHER)
    result = threshold(Z, stat="z", prior_img=localiser)
    assert result.n_rejected > 1.3 * result.n_bh
    assert threshold(noise[1], stat="z", prior_img=image(noise[0] + 8 * BALL)).n_rejected == 0


def test_a_stack_is_a_batch():
    maps = [Z, -Z[::-1] * (J < 15), np.random.default_rng(1).standard_normal(Z.shape)]
    result = threshold(np.stack(maps, axis=-1), stat="z")
    for i, volume in enumerate(maps):
        alone = threshold(volume, stat="z")
        np.testing.assert_allclose(
            result.q_img.get_fdata()[..., i], alone.q_img.get_fdata(), rtol=1e-12
        )
        assert (result.n_rejected[i], result.n_tested[i]) == (alone.n_rejected, alone.n_tested)


def test_kinds_of_statistic():
    expected, one_sided = found(Z, stat="z"), found(Z, stat="z", tail="positive")
    t = image(np.sign(Z) * stats.t(20).isf(stats.norm.sf(abs(Z))))
    np.testing.assert_array_equal(found(t, stat="t", df=20), expected)
    t.header["descrip"] = b"SPM{T_[20.0]} - contrast 1: faces"
    np.testing.assert_array_equal(found(t), expected)
    t.header["descrip"] = b""
    t.header.set_intent("t test", (20,))
    np.testing.assert_array_equal(found(t), expected)
    t.header.set_intent("t test", (0,))
    with pytest.raises(ValueError, match="degrees of freedom"):
        threshold(t)
    with pytest.warns(simgpu.SimWarning, match="header calls"):
        threshold(t, stat="z")
    p, two = stats.norm.sf(Z), 2 * stats.norm.sf(abs(Z))
    for stat, values in (("p", p), ("1-p", 1 - p), ("neglog10", -np.log10(p))):
        np.testing.assert_array_equal(found(values * MASK, stat=stat, tail="positive"), one_sided)
    for options, values in (
        ({"stat": "p"}, two),
        ({"stat": "F", "df": (2, 30)}, stats.f(2, 30).isf(two)),
    ):
        with pytest.warns(simgpu.SimWarning, match="no sign"):
            rejected = found(values * MASK, **options)
        np.testing.assert_array_equal(
            rejected[MASK], stats.false_discovery_control(two[MASK]) <= 0.05
        )


def test_far_tails_of_t_and_f():
    from scipy.integrate import quad

    t = np.array([[0.5, 10, 40, 48, 49, 50, 85, 300]])
    density = stats.t(1384).logpdf
    log_p = [
        density(x)
        + math.log(quad(lambda u, x=x: math.exp(density(u) - density(x)), x, 2 * x + 20)[0])
        for x in t[0]
    ]
    np.testing.assert_allclose(t_to_z(-t, 1384, NUMPY)[0], special.ndtri_exp(log_p), rtol=1e-5)
    np.testing.assert_allclose(
        f_to_z(t**2, 1, 1384, NUMPY)[0], special.ndtri_exp(np.add(log_p, math.log(2))), rtol=1e-5
    )


def test_no_hole_at_the_peak():
    z = Z + MASK * 30 * np.exp(-((I - 8) ** 2 + (J - 12) ** 2 + (K - 10) ** 2) / 4)
    p = (stats.norm.sf(z) * MASK).astype(np.float32)
    assert p[PEAK] == 0
    for given, mask in (
        (p, None),
        (p, image(MASK)),
        (np.where(MASK, p, np.nan), None),
        (np.where(MASK, p, 1), None),
    ):
        result = threshold(given, mask, stat="p", tail="positive")
        assert (result.n_tested, result.thresholded_img.get_fdata()[PEAK] > 0) == (MASK.sum(), True)
    for z[PEAK], options in ((85, {"stat": "t", "df": 1384}), (np.inf, {"stat": "z"})):
        assert 0 < threshold(z, **options).thresholded_img.get_fdata()[PEAK] < np.inf
    p[19, 12, 10] = 0
    with pytest.warns(simgpu.SimWarning, match="pass a mask"):
        assert not found(p, stat="p", tail="positive")[19, 12, 10]


def test_files_as_they_come(tmp_path):
    z = Z.round(3)
    z[MASK & (z == 0)] = 0.001
    expected = found(z, stat="z")
    scaled = image(np.round(z * 1000).astype(np.int16))
    scaled.header.set_slope_inter(0.001, 0)
    saved = {
        "nan.nii": image(np.where(MASK, z, np.nan)),
        "four.nii.gz": image(z[..., None]),
        "scaled.nii": scaled,
        "pair.hdr": nib.Nifti1Pair(z, AFFINE),
        "analyze.img": nib.AnalyzeImage(z, AFFINE),
        "two.nii": nib.Nifti2Image(z, AFFINE),
        "surfer.mgz": nib.MGHImage(z.astype(np.float32), AFFINE),
    }
    for name, img in saved.items():
        img.to_filename(tmp_path / name)
        np.testing.assert_array_equal(found(tmp_path / name, stat="z"), expected, err_msg=name)
    rounded = AFFINE + 1e-4 * (AFFINE != 0) * (np.arange(4) < 3)[:, None]
    np.testing.assert_array_equal(
        found(z, image(np.where(MASK, 0.9, np.nan), rounded), stat="z"), expected
    )
    padded = threshold(z, image(np.ones(z.shape)), stat="z")
    assert (padded.n_tested, padded.n_rejected > 2 * padded.n_bh) == (z.size, True)


def test_refusals(tmp_path):
    image(Z).to_filename(tmp_path / "whole.nii")
    whole = (tmp_path / "whole.nii").read_bytes()
    header = image(Z).header
    header.set_data_shape((30_000,) * 3)
    files = {
        "cut.nii": whole[:5000],
        "cut.nii.gz": gzip.compress(whole)[:5000],
        "text.nii": b"hello",
        "huge.nii": header.binaryblock + bytes(4),
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    for given, options, message in [
        (Z, {"stat": None}, "does not say which"),
        (Z, {"stat": "beta"}, "beta"),
        (Z, {"stat": "p"}, "p map"),
        (Z, {"df": 3}, "no degrees"),
        (Z, {"tail": "both"}, "both"),
        (Z, {"radius": 1}, "no neighbour"),
        (Z, {"radius": 500}, "limit"),
        (Z, {"mask_img": image(MASK[1:])}, "another grid"),
        (Z, {"mask_img": image(MASK, AFFINE + np.eye(4, k=3))}, "another grid"),
        (Z, {"mask_img": image(0.0 * MASK)}, "empty"),
        (0 * Z, {}, "empty"),
        (Z * (abs(Z) > 2.3), {}, "already thresholded"),
        (Z * (abs(Z) > 2.3), {"mask_img": image(MASK)}, "already thresholded"),
        (Z * (Z > 2.3), {"tail": "positive"}, "already thresholded"),
        (stats.norm.sf(Z) * (Z > 2.3), {"stat": "p"}, "already thresholded"),
        (stats.norm.sf(Z) * MASK, {}, "only values from 0 to 1"),
        (Z[..., None, None], {}, "5-D"),
        (Z, {"mesh": "fsaverage5"}, "takes no mesh"),
        (tmp_path / "huge.nii", {}, "limit is 536,870,912"),
        *((tmp_path / name, {}, "truncated") for name in list(files)[:3]),
    ]:
        with pytest.raises(ValueError, match=message):
            threshold(given, **{"stat": "z"} | options)


@pytest.mark.parametrize("signal", [True, False])
def test_command(cli, tmp_path, signal):
    z = Z.copy() if signal else Z * ~(BALL | OTHER) / 2
    z[PEAK] = 9 * signal
    source = image(z)
    source.set_sform(AFFINE, "mni")
    source.set_qform(np.diag([2, 2, 3, 1]), "scanner")
    source.to_filename(path := tmp_path / "z.nii.gz")
    status, out, _ = cli("map", path, "--stat", "z", "-o", tmp_path / "out", "--json")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (status, json.loads(out), summary["n_rejected"] > summary["n_bh"]) == (
        0,
        summary,
        signal,
    )
    for name in ("thresholded", "rejected", "q"):
        img = nib.load(tmp_path / f"out/{name}.nii.gz")
        assert (img.header["sform_code"], img.header["qform_code"], img.shape) == (4, 1, z.shape)
        np.testing.assert_allclose(img.affine, AFFINE)
        np.testing.assert_allclose(img.get_qform(), source.get_qform())
        if signal:
            plotting.plot_stat_map(img, cut_coords=(0, 0, 0), bg_img=None).close()
    clusters = pd.read_csv(tmp_path / "out/clusters.csv")
    if signal:
        np.testing.assert_allclose(
            clusters.loc[0, ["peak", "x_mm", "y_mm", "z_mm"]].astype(float),
            [9, *(AFFINE @ [*PEAK, 1])[:3]],
        )
        assert clusters["peak"][1] < 0
        np.testing.assert_allclose(clusters["size_mm3"], 12 * clusters["size"])
    path.replace(inside := tmp_path / "out/q.nii.gz")
    assert "overwritten" in cli("map", inside, "--stat", "z", "-o", tmp_path / "out")[2]


@pytest.mark.parametrize("mask", brains.MASKS)
@pytest.mark.parametrize(
    "noise",
    ["white, and FWHM 4 in a fifth", "long-tailed autocorrelation", "t with 10 df, white", "F"],
)
def test_noise_that_is_not_even(noise, mask):
    rng, inside = np.random.default_rng(0), brains.MASKS[mask]
    truth, draw = brains.SIGNALS["small"] * inside, (brains.NOISES | brains.T_NOISES).get(noise)
    maps = [
        draw(rng) + 2.5 * truth if draw else brains.f_as_z(rng, 1.5, 2.5 * truth) for _ in range(80)
    ]
    result = neuro.threshold_volume(np.array(maps), inside, tail="two" if draw else "positive")
    near, *_ = np.array([brains.score(rejected, truth != 0) for rejected in result.rejected]).T
    assert near.mean() <= 0.05 + 3 * stats.sem(near)


def test_with_no_signal_it_finds_something_only_when_bh_does():
    rng = np.random.default_rng(0)
    z = np.array([brains.NOISES["FWHM 1.5, and 3 in a fifth"](rng) for _ in range(60)])
    result = neuro.threshold_volume(z)
    np.testing.assert_array_equal(result.n_rejected > 0, result.n_bh > 0)
    assert "finds nothing" in result.reason[np.argmin(result.n_bh)]


def test_it_says_why_it_gives_bh():
    smooth = (
        brains.NOISES["white, and FWHM 4 in a fifth"](np.random.default_rng(0))
        + 3 * brains.SIGNALS["large"]
    )
    result = threshold(smooth, stat="z")
    assert (result.n_rejected, "smoothest region" in result.to_dict()["reason"]) == (
        result.n_bh,
        True,
    )
    assert "too small" in threshold(Z, image(BALL & (K == 10)), stat="z").to_dict()["reason"]


def test_a_voxel_that_passes_bonferroni_is_kept():
    z = Z.copy()
    z[12:15, 4:7, 9:12] = -1.1
    z[13, 5, 10] = 4.6
    result = threshold(z, stat="z")
    assert result.theta < 1
    assert result.q_img.get_fdata()[13, 5, 10] == pytest.approx(MASK.sum() * 2 * stats.norm.sf(4.6))
    by_bh = np.zeros(z.shape, bool)
    by_bh[MASK] = stats.false_discovery_control(2 * stats.norm.sf(abs(z[MASK]))) <= 0.05
    rejected, summary = result.rejected_img.get_fdata() > 0, result.to_dict()
    assert rejected[13, 5, 10]
    assert summary["n_bh_dropped"] == (by_bh & ~rejected).sum() > 0
    assert (summary["n_positive"], summary["n_negative"]) == (
        (rejected & (z > 0)).sum(),
        (rejected & (z < 0)).sum(),
    )


def test_clusters_peaks_and_labels():
    z = Z.copy()
    z[5, 12, 10], z[11, 12, 10], z[6, 12, 9] = 9, 8, 8.5  # The last is under 8 mm from the first.
    z[13, 5, 10] = 7
    whole, result = threshold(z, stat="z"), threshold(z, stat="z", min_cluster=10)
    assert (whole.clusters["size"].min() < 10, len(result.clusters)) == (True, 2)
    assert result.n_rejected == whole.n_rejected
    assert "unfiltered set" in result.to_dict()["methods"]
    labels = result.label_img.get_fdata()
    assert [(labels == n).sum() for n in (1, 2)] == result.clusters["size"].tolist()
    first, second = result.peaks.iloc[0], result.peaks.iloc[1]
    assert (first["peak"], second["peak"], second["subpeak"]) == (9, 8, 1)
    assert second["peak_q"] == result.q_img.get_fdata()[11, 12, 10]
    assert result.clusters["subpeaks"][0].startswith("at (8, 5, 20): 8, q = ")


@pytest.mark.parametrize(("tail", "is_warm"), [("positive", True), ("negative", False)])
def test_colours_and_the_threshold_on_the_bar(tail, is_warm):
    from matplotlib import pyplot

    result, figure = threshold(Z, stat="z", tail=tail), pyplot.figure()
    result.plot(figure=figure, background=image(1.0 * MASK))
    figure.canvas.draw()
    red, _, blue, _ = np.asarray(figure.canvas.buffer_rgba(), int).reshape(-1, 4).T
    values = result.thresholded_img.get_fdata()
    least = np.abs(values[values != 0]).min()
    assert np.abs(figure.axes[0].get_yticks()).min() == pytest.approx(least)
    assert ((red > blue + 60).any(), (blue > red + 60).any()) == (is_warm, not is_warm)
    pyplot.close(figure)
