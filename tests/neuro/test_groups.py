"""threshold_group: its statistics, its level, and its input and output."""

import itertools
import json
import tracemalloc

import brains
import nibabel as nib
import numpy as np
import pytest
from helpers import BACKEND
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import simgpu
from simgpu import neuro

SHAPE = (14, 12, 10)
BLOB = np.zeros(SHAPE, bool)
BLOB[3:9, 3:9, 3:8] = True
DATA = (np.random.default_rng(0).standard_normal((16, *SHAPE)) + 0.9 * BLOB).astype(np.float32)


def stack(data):
    return nib.Nifti1Image(np.moveaxis(data, 0, -1), np.diag([2.0, 2, 2, 1]))


def group(data, *args, **options):
    return neuro.threshold_group(stack(data), *args, **{"n_permutations": 200} | options, **BACKEND)


def volume(img):
    return img.get_fdata()


@pytest.mark.parametrize("tail", ["two", "positive", "negative"])
def test_one_sample_is_enumerated_and_its_maximum_test_is_exact(tail):
    data = DATA[:7] * (-1 if tail == "negative" else 1) + BLOB * (-2 if tail == "negative" else 2)
    result = group(data, tail=tail)
    size = {"two": np.abs, "positive": np.positive, "negative": np.negative}[tail]
    flips = np.array(list(itertools.product((1, -1), repeat=7)))[..., None, None, None]
    t = stats.ttest_1samp(flips * data.astype(float), 0, axis=1).statistic
    assert (result.to_dict()["enumerated"], result.to_dict()["n_resamples"]) == (True, 128)
    assert_allclose(volume(result.t_img), t[0], rtol=1e-5)
    maxima = size(t).max(axis=(1, 2, 3))
    expected = (maxima[:, None, None, None] >= size(t[0])).mean(axis=0)
    assert np.mean(volume(result.fwe_img) == expected) > 0.995
    assert_allclose(volume(result.fwe_img), expected, atol=2 / 128)
    assert volume(result.rejected_img)[expected <= 0.04].all()
    assert_array_equal(volume(group(data, tail=tail, seed=9).q_img), volume(result.q_img))


def test_two_groups_are_enumerated():
    labels = np.array(list("abbabaabb"))
    data = DATA[:9] + 100 + 3 * BLOB * (labels == "b")[:, None, None, None]
    result = group(data, groups=labels, tail="positive")
    t = np.array(
        [
            stats.ttest_ind(
                data[list(chosen)].astype(float), np.delete(data, chosen, 0).astype(float)
            ).statistic
            for chosen in itertools.combinations(np.argsort(labels != "b", kind="stable"), 5)
        ]
    )
    assert_allclose(volume(result.t_img), t[0], rtol=1e-4, atol=1e-5)
    assert_allclose(
        volume(result.fwe_img),
        (t.max(axis=(1, 2, 3))[:, None, None, None] >= t[0]).mean(axis=0),
        atol=1.5 / 126,
    )
    assert "group b less group a" in result.summary()
    assert volume(result.rejected_img)[BLOB].mean() > 0.9


def test_outputs_agree_and_do_not_depend_on_batches_or_units():
    result = group(DATA)
    rejected, p = volume(result.rejected_img) > 0, stats.ttest_1samp(DATA.astype(float), 0).pvalue
    assert result.n_bh == (stats.false_discovery_control(p.ravel()) <= 0.05).sum()
    assert result.n_rejected == rejected.sum() > 1.3 * result.n_bh
    assert_array_equal(volume(result.q_img) <= 0.05, rejected)
    assert p[rejected].max() <= 0.05 * (1 + 1e-5)
    assert 0 < result.theta < 1.5
    for other in (group(DATA, max_memory=1), group(DATA * 2.0**70)):
        assert_array_equal(volume(other.rejected_img), rejected)
    assert (volume(group(DATA, seed=1).fwe_img) != volume(result.fwe_img)).any()


def test_a_seed_gives_the_same_resamples_on_another_backend():
    a, b = (
        neuro.threshold_group(stack(DATA), n_permutations=50, backend=name)
        for name in ("numpy", "jax")
    )
    assert_allclose(volume(a.fwe_img), volume(b.fwe_img), atol=1.5 / 51)
    assert b.n_rejected == pytest.approx(a.n_rejected, rel=0.02)


def test_max_memory_is_kept():
    group(DATA, n_permutations=5)
    peaks = []
    for limit in (2_000_000, None):
        tracemalloc.start()
        neuro.threshold_group(
            stack(np.tile(DATA, (1, 2, 2, 2))), n_permutations=400, max_memory=limit
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[0] < peaks[1] / 2


def test_subjects_masks_may_differ():
    data = DATA.copy()
    data[0, :4], data[1, :5], data[:12, -1] = np.nan, 0, np.nan
    assert group(data).n_tested == 8 * 12 * 10
    result = group(data, nib.Nifti1Image(np.ones(SHAPE), np.diag([2.0, 2, 2, 1])))
    assert (result.n_tested, "Left out: 120 voxels" in result.summary()) == (13 * 12 * 10, True)
    assert_allclose(
        volume(result.t_img)[:4],
        stats.ttest_1samp(data[2:, :4].astype(float), 0).statistic,
        rtol=1e-5,
    )
    assert volume(result.rejected_img)[3][BLOB[3]].mean() > 0.7


@pytest.mark.parametrize("signal", [0, 0.7])
@pytest.mark.parametrize("noise", ["FWHM 2.5", "white, and FWHM 4 in a fifth"])
@pytest.mark.slow
def test_short_validation(noise, signal):
    rng, box = np.random.default_rng(0), np.s_[14:32, :18, :18]
    truth = np.zeros((18,) * 3, bool)
    truth[2:10, 4:14, 4:14] = signal > 0
    pool = np.array([brains.NOISES[noise](rng)[box] for _ in range(300)])
    scores = []
    for seed in range(60):
        data = (
            pool[rng.permutation(300)[:14]] * rng.choice(np.float32([-1, 1]), (14, 1, 1, 1))
            + np.float32(signal) * truth
        )
        result = group(data, seed=seed, n_permutations=100)
        scores.append((*brains.score(volume(result.rejected_img) > 0, truth), result.n_bh))
    near, strict, n_true, n_bh = np.array(scores).T
    assert near.mean() <= 0.05 + 3 * (stats.sem(near) if signal else np.sqrt(0.05 * 0.95 / 60))
    if signal:
        assert strict.mean() < 0.075
        assert n_true.mean() > 1.3 * n_bh.mean()


def test_bad_input():
    for data, options, message in [
        (DATA[:1], {}, "more subjects than 1"),
        (DATA, {"groups": [0, 1]}, "one label for each of the 16"),
        (DATA, {"groups": np.arange(16) % 3}, "two different labels"),
        (DATA, {"n_permutations": 10**9}, "limit"),
        (DATA * (np.arange(16) != 4)[:, None, None, None], {}, "Subject 5"),
        (np.ones_like(DATA), {}, "nothing to test"),
    ]:
        with pytest.raises(ValueError, match=message):
            group(data, **options)
    with pytest.raises(ValueError, match="another grid"):
        neuro.threshold_group([stack(DATA[:1]), stack(DATA[:1, 1:])])
    with pytest.warns(simgpu.SimWarning, match="more subjects"):
        assert group(DATA[:4] + 9).n_rejected == 0


def test_command(cli, tmp_path, capsys):
    labels = ["control", "patient"] * 8
    data = DATA - 2 * np.float32(BLOB) * (np.arange(16) % 2)[:, None, None, None]
    paths = [tmp_path / f"sub-{i}_con.nii.gz" for i in range(1, 17)]
    for path, subject in zip(paths, data, strict=True):
        stack(subject[None]).to_filename(path)
    expected = group(data, groups=labels, progress=True)
    assert "0/201" in capsys.readouterr().err
    by_name = "participant_id\tgroup\n" + "".join(
        f"sub-{i}\t{labels[i - 1]}\n" for i in range(16, 0, -1)
    )
    for text in ("\n".join(labels), by_name, " ".join(["0", "1"] * 8)):
        (tmp_path / "groups.txt").write_text(text)
        flags = [
            "--groups",
            tmp_path / "groups.txt",
            "--permutations",
            200,
            "-o",
            tmp_path / "out",
            "--json",
        ]
        summary = json.loads(cli("group", *paths, *flags)[1])
        assert summary["n_negative"] == expected.to_dict()["n_negative"] > 100
    assert_array_equal(volume(nib.load(tmp_path / "out/fwe_p.nii.gz")), volume(expected.fwe_img))
    assert {"t.nii.gz", "labels.nii.gz", "peaks.csv", "slices.png"} < {
        path.name for path in (tmp_path / "out").iterdir()
    }
