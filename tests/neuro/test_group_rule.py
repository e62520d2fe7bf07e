"""The rule for a group, on every engine, against a plain reference and against other packages."""

from functools import cache, cached_property

import group_reference as reference
import nibabel as nib
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import BACKEND
from numpy.testing import assert_allclose
from scipy import ndimage, stats

from simgpu import neuro
from simgpu.neuro._rules import linear_model, sign_flips

SHAPE = (9, 8, 7)
MASK = np.indices(SHAPE).sum(axis=0) > 3
BLOB = np.zeros(SHAPE, bool)
BLOB[2:7, 2:7, 2:6] = True

# Rows, the first group's size, nuisance columns, rows in a block, the effect, and the tail.
CASES = {
    "mean": (14, 0, 0, 1, 0.8, "two"),
    "mean, one-sided": (14, 0, 0, 1, -0.7, "negative"),
    "mean of five": (5, 0, 0, 1, 4.0, "two"),
    "no signal": (14, 0, 0, 1, 0.0, "two"),
    "weak": (14, 0, 0, 1, 0.35, "two"),
    "groups with nuisance": (20, 8, 3, 1, 2.4, "two"),
    "groups of families": (24, 10, 1, 2, 1.8, "positive"),
    "variances that differ in a part": (30, 4, 0, 1, None, "two"),
}


class Case:
    alpha, resamples = 0.05, 99

    def __init__(self, name):
        n, first, nuisance, together, effect, self.tail = CASES[name]
        rng = np.random.default_rng(0)
        self.blocks = np.arange(n) // together
        x = np.arange(n) < first if first else np.ones(n)
        self.x = np.column_stack(
            [x, np.ones((n, min(first, 1))), rng.standard_normal((n, nuisance))]
        )
        self.contrast = np.eye(self.x.shape[1])[0]
        noise = ndimage.gaussian_filter(rng.standard_normal((*SHAPE, n)), (0.6, 0.6, 0.6, 0))
        noise /= noise.std()
        if name.startswith("variances"):
            noise[:1, ..., :first] *= 12
            noise[1:, ..., first:] *= 12
        signal = 30.0 * (rng.random(SHAPE) < 0.04) if effect is None else effect * BLOB
        if name == "mean":  # One strong voxel, amid the opposite effect.
            signal[4, 4, 3] = -3
        self.data = (noise + signal[..., None] * x).astype(np.float32)

    def run(self, **options):
        images, mask = (nib.Nifti1Image(x, np.eye(4)) for x in (self.data, MASK.astype("u1")))
        design = {"design": self.x, "contrast": self.contrast, "blocks": self.blocks}
        return neuro.threshold_group(
            images, mask, self.alpha, None, self.tail, self.resamples, **design, **options
        )

    @staticmethod
    def at(image):
        return image.get_fdata()[MASK]

    @cached_property
    def _counted(self):
        """The signs, the degrees of freedom and the matching of tails have tests of their own."""
        y, two_sided = self.data[MASK].T.astype(float), self.tail == "two"
        model = linear_model.LinearModel(self.x, self.contrast, self.blocks)
        linear_model.fit_voxels(model, residuals := self.data[MASK])
        variances = linear_model.row_variances(model, residuals)
        df = linear_model.degrees_of_freedom(model, variances)
        signs, _ = sign_flips.draw_signs(model, self.resamples, two_sided, 0)
        matched = sign_flips.tail_matching(model, signs, variances).matched
        design = self.x, self.contrast * (-1 if self.tail == "negative" else 1), self.blocks
        t = reference.statistic(*design)(y)
        p = 2 * stats.t.sf(abs(t), df) if two_sided else stats.t.sf(t, df)
        rest = df, self.alpha, two_sided
        return p, *reference.resampled(y, *design, MASK, signs, *rest, matched), *rest

    def expected(self, without=None):
        return reference.decide(*self._counted, without)


case_of = cache(Case)


def agree(q, expected):
    """float32 moves an index over the edge of a bin now and then."""
    is_close = np.isclose(q, expected, rtol=0.01, atol=0)
    return np.array_equal(q <= 0.05, expected <= 0.05) and is_close.mean() > 0.97


def check_case(name, **options):
    case = case_of(name)
    result, (q, fwe) = case.run(**options), case.expected()
    assert agree(case.at(result.q_img), q)
    assert np.isclose(case.at(result.fwe_img), fwe).mean() > 0.98
    return result


@pytest.mark.parametrize("name", CASES)
def test_both_engines_follow_the_steps(name):
    for engine in ("array", "fused"):
        assert check_case(name, engine=engine).to_dict()["engine"] == engine


@pytest.mark.cupy
@pytest.mark.parametrize("engine", ["array", "fused"])
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.ptx] * ("families" in x)) for x in CASES]
)
def test_a_device_follows_the_steps(name, engine):
    assert check_case(name, engine=engine, backend="cupy").to_dict()["engine"] == engine


@pytest.mark.slow
def test_jax_follows_the_steps():
    check_case("groups of families", backend="jax")


@pytest.mark.parametrize(
    ("part", "name"),
    [
        ("choice", "groups of families"),
        ("borrowed", "mean"),
        ("check", "variances that differ in a part"),
        ("alone", "groups with nuisance"),
        ("any signal", "groups with nuisance"),
        ("remainder", "mean of five"),
        ("keep", "mean"),
    ],
)
def test_leaving_out_a_part_of_the_rule_would_be_seen(part, name):
    assert not agree(case_of(name).expected(without=part)[0], case_of(name).expected()[0])


def fitted(y, **design):
    """t for (rows, 60 voxels), and the summary."""
    images = nib.Nifti1Image(y.T.reshape(5, 4, 3, -1), np.eye(4))
    mask = nib.Nifti1Image(np.ones((5, 4, 3)), np.eye(4))
    result = neuro.threshold_group(images, mask, n_permutations=20, **design, **BACKEND)
    return result.t_img.get_fdata().ravel(), result.to_dict()


RNG = np.random.default_rng(1)
Y, AGE = RNG.standard_normal((24, 60)), RNG.normal(40, 10, 24)
LABELS = np.repeat(["a", "b", "c"], (6, 10, 8))


def test_t_is_scipys_for_groups_and_pairs():
    t, _ = fitted(Y, design={"g": LABELS}, test="g", contrast="a - b")
    assert_allclose(t, stats.ttest_ind(Y[:6], Y[6:16], equal_var=False).statistic, atol=1e-5)
    visits = {"id": np.tile(range(12), 2), "visit": np.repeat([1, 2], 12)}
    t, summary = fitted(Y, design=visits, test="visit", paired="id")
    assert_allclose(t, stats.ttest_rel(Y[12:], Y[:12]).statistic, atol=1e-5)
    assert (summary["df"], summary["n_subjects"], summary["n_images"]) == ([11], 12, 24)
    t, _ = fitted(Y, blocks=visits["id"])
    assert_allclose(t, stats.ttest_1samp(Y[12:] + Y[:12], 0).statistic, atol=1e-5)


@pytest.mark.parametrize(
    ("request_", "contrast"),
    [
        ({"test": "g", "contrast": "c - (a + b) / 2", "adjust": "age"}, [-0.5, -0.5, 1, 0]),
        ({"test": "age", "adjust": ["g"]}, [0, 0, 0, 1]),
        ({"adjust": ["g", "age"]}, [6 / 24, 10 / 24, 8 / 24, AGE.mean()]),
    ],
)
def test_t_is_statsmodels_hc2_also_where_a_subject_lacks_data(request_, contrast):
    x, y = np.column_stack([LABELS[:, None] == ["a", "b", "c"], AGE]), Y.copy()
    y[0, :3], y[[7, 20], 2:5] = np.nan, np.nan
    t, _ = fitted(y, design={"g": LABELS, "age": AGE}, **request_)
    fits = (sm.OLS(own, x, missing="drop").fit(cov_type="HC2") for own in y.T[:8])
    assert_allclose(t[:8], [fit.t_test(contrast).tvalue.item() for fit in fits], atol=1e-5)


def test_three_visits_are_cr2_with_a_mean_for_each_subject():
    subject, visit = np.repeat(range(8), 3), np.tile(["x", "y", "z"], 8)
    design = {"subject": subject, "visit": visit, "age": AGE}
    t, _ = fitted(Y, design=design, test="visit", contrast="z - x", adjust="age", paired="subject")
    # Any two orthonormal differences of a subject's visits give the same t.
    within = np.kron(np.eye(8), np.linalg.svd(np.ones((1, 3)))[2][1:])
    x = within @ np.column_stack([visit == "z", visit == "y", AGE])
    expected = reference.statistic(x, np.eye(3)[0], np.repeat(range(8), 2))(within @ Y)
    assert_allclose(t, expected, atol=1e-5)


def model_with(variances, nuisance):
    """Eight subjects and thirty, and the variances that are found in noise that has these."""
    rng, first = np.random.default_rng(2), np.arange(38) < 8
    x = np.column_stack([first, np.ones(38), rng.standard_normal((38, nuisance))])
    model, sd = linear_model.LinearModel(x, np.eye(x.shape[1])[0], np.arange(38)), variances**0.5
    linear_model.fit_voxels(model, residuals := rng.standard_normal((4000, 38)) * sd)
    return model, linear_model.row_variances(model, residuals)


def test_degrees_of_freedom_are_welchs_for_the_whole_maps_variances():
    model, found = model_with(np.repeat([1, 0.25], (8, 30)), 0)
    assert_allclose(found[-1], 0.25, rtol=3 * np.sqrt((2 / 7 + 2 / 29) / 4000))
    welch = (1 / 8 + found[-1] / 30) ** 2 / ((1 / 8) ** 2 / 7 + (found[-1] / 30) ** 2 / 29)
    assert_allclose(linear_model.degrees_of_freedom(model, found), welch, rtol=1e-6)


def test_a_typical_resample_has_the_datas_tail_once_they_are_matched():
    variances = np.repeat([1, 0.25], (8, 30))
    model, found = model_with(variances, 10)
    signs, _ = sign_flips.draw_signs(model, 62, True, 0)
    nuisance, weights = model.matrix[:, 1:], model.complete.weights[0]
    noise = (np.eye(38) - nuisance @ np.linalg.pinv(nuisance)) * variances**0.5

    def tail(t, flip):
        """Exactly, as the chance that a quadratic form is positive, by Craig's integral."""
        top, bottom = weights * flip @ noise, model.sandwich_terms * flip @ noise
        *negative, positive = np.linalg.eigvalsh(np.outer(top, top) - t * t * bottom.T @ bottom)
        sines = np.sin((np.arange(40) + 0.5) * np.pi / 80)[:, None]
        return np.mean(np.prod(1 - np.array(negative) / positive / sines**2, axis=1) ** -0.5)

    def typical_share(t):
        return np.median([tail(t, flip) for flip in signs[1:]]) / tail(7.0, signs[0])

    assert typical_share(7.0) < 0.6
    matched = sign_flips.tail_matching(model, signs, found).matched(np.array(7.0))
    assert typical_share(matched) == pytest.approx(1, abs=0.15)
    case = case_of("groups with nuisance")
    assert case.at(case.run().t_img).max() > 1.02 * case._counted[2][0]
