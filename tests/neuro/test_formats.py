"""The files that people have: surfaces, CIFTI, AFNI, and maps that are not what they seem."""

import json
import warnings

import nibabel as nib
import numpy as np
import pytest
from matplotlib import pyplot
from nibabel import cifti2
from nilearn.datasets import load_fsaverage
from nilearn.surface import SurfaceImage
from scipy import spatial, stats
from test_maps import AFFINE, BALL, MASK, OTHER, Z, found, image, threshold

import simgpu
from simgpu import neuro

MESH = load_fsaverage()["pial"]
SIDES = ("left", "right")
WALL = {side: abs(MESH.parts[side].coordinates[:, 0]) < 6 for side in SIDES}
SURFACE = {
    side: (
        (
            np.random.default_rng(i).standard_normal(10242)
            + 2.5 * (MESH.parts[side].coordinates[:, 1] > 45)
        )
        * ~WALL[side]
    ).astype(np.float32)
    for i, side in enumerate(SIDES)
}
BOTH = np.concatenate(list(SURFACE.values()))


def bh(p):
    return (stats.false_discovery_control(p) <= 0.05).sum()


def gifti(*arrays, intents=("none",)):
    return nib.GiftiImage(
        darrays=[
            nib.gifti.GiftiDataArray(x, intent) for x, intent in zip(arrays, intents, strict=True)
        ]
    )


@pytest.fixture(scope="module")
def expected():
    result = neuro.threshold_map(SurfaceImage(MESH, SURFACE), stat="z")
    assert (result.n_tested, result.n_bh) == (
        np.count_nonzero(BOTH),
        bh(2 * stats.norm.sf(abs(BOTH[BOTH != 0]))),
    )
    assert result.n_rejected > 1.5 * result.n_bh
    assert set(result.clusters["part"][:2]) == set(SIDES)
    return result.rejected_img.data.parts


@pytest.fixture
def meshes(tmp_path):
    left, right = MESH.parts["left"], MESH.parts["right"]
    nib.freesurfer.write_geometry(tmp_path / "lh.pial", left.coordinates, left.faces)
    arrays = right.coordinates.astype(np.float32), right.faces.astype(np.int32)
    gifti(*arrays, intents=("pointset", "triangle")).to_filename(tmp_path / "hemi-R_pial.surf.gii")
    return [tmp_path / "hemi-R_pial.surf.gii", tmp_path / "lh.pial"]


@pytest.mark.parametrize("ending", [".func.gii", ".mgh", ".nii.gz"])
def test_two_hemispheres_from_files(ending, expected, meshes, cli, tmp_path):
    paths = [tmp_path / f"{side[0]}h.sig{ending}" for side in SIDES]
    for path, z in zip(paths, SURFACE.values(), strict=True):
        sig = (-np.log10(2 * stats.norm.sf(abs(z))) * np.sign(z)).astype(np.float32)
        kind = nib.MGHImage if ending == ".mgh" else nib.Nifti1Image
        (gifti(sig) if "gii" in ending else kind(sig[:, None, None], np.eye(4))).to_filename(path)
    status, _, error = cli(
        "map", *paths[::-1], "--stat", "neglog10", "--mesh", *meshes, "-o", tmp_path / "out"
    )
    assert (status, error, (tmp_path / "out/surface.png").exists()) == (0, "", True)
    for side in SIDES:
        saved = nib.load(tmp_path / f"out/{side[0]}h.rejected{ending}")
        np.testing.assert_array_equal(
            np.ravel(saved.agg_data() if "gii" in ending else saved.dataobj), expected[side]
        )


def test_with_no_mesh_it_is_bh_and_says_how_to_pass_one(tmp_path):
    with pytest.warns(simgpu.SimWarning, match="--mesh"):
        result = threshold(gifti(SURFACE["left"], intents=["z score"]))
    assert result.n_rejected == result.n_bh == result.rejected_img.agg_data().sum() > 0
    assert "q.func.gii" in [path.name for path in result.save(tmp_path)]


def test_the_medial_wall_is_left_out_however_it_is_marked(tmp_path):
    z, mesh, inside = SURFACE["left"], MESH.parts["left"], ~WALL["left"]
    label = tmp_path / "lh.cortex.label"
    label.write_text(
        f"#\n{inside.sum()}\n" + "".join(f"{v} 0 0 0 0\n" for v in np.flatnonzero(inside))
    )
    for values, options in (
        (np.where(inside, z, np.nan), {"stat": "z"}),
        (np.where(inside, z, 9), {"stat": "z", "mask_img": label}),
        (np.where(inside, z, 9), {"stat": "z", "mask_img": inside}),
    ):
        assert (
            threshold(gifti(values.astype(np.float32)), mesh=mesh, **options).n_tested
            == inside.sum()
        )
    filled = gifti(np.where(inside, stats.norm.sf(z), 1).astype(np.float32))
    assert (
        0
        <= threshold(filled, stat="p", tail="positive", mesh=mesh).n_tested - inside.sum()
        < 0.02 * inside.sum()
    )
    with pytest.raises(ValueError, match="10,242 vertices and its data have 100"):
        threshold(gifti(z[-100:]), stat="z", mesh=mesh)


def test_cifti(expected, meshes, cli, tmp_path):
    left, right = (cifti2.BrainModelAxis.from_mask(~WALL[side], f"cortex_{side}") for side in SIDES)
    brain = left + right + cifti2.BrainModelAxis.from_mask(MASK, "thalamus_left", AFFINE)
    values = np.concatenate([BOTH[BOTH != 0], Z[MASK]])[None].astype(np.float32)
    cifti2.Cifti2Image(values, (cifti2.ScalarAxis(["z"]), brain)).to_filename(
        path := tmp_path / "z.dscalar.nii"
    )
    _, out, _ = cli("map", path, "--stat", "z", "--mesh", *meshes, "-o", tmp_path / "out", "--json")
    assert json.loads(out)["n_bh"] == bh(2 * stats.norm.sf(abs(values[0])))
    saved = nib.load(tmp_path / "out/rejected.dscalar.nii")
    assert saved.header.get_axis(1) == brain
    below = saved.get_fdata()[0, -MASK.sum() :] > 0
    assert below[BALL[MASK]].mean() > 0.7
    assert below[~(BALL | OTHER)[MASK]].mean() < 0.005
    clusters = threshold(path, stat="z", mesh=meshes).clusters.query(
        "part == 'subcortex' and size > 100 and peak > 0"
    )
    peak = np.unravel_index(Z.argmax(), Z.shape)
    np.testing.assert_allclose(
        clusters[["x_mm", "y_mm", "z_mm"]].iloc[0], (AFFINE @ [*peak, 1])[:3]
    )


def test_a_group_on_the_surface(tmp_path, cli):
    noise = np.random.default_rng(0).standard_normal((2, 12, 10242), np.float32)
    effect = {side: 1.0 * (MESH.parts[side].coordinates[:, 1] > 45) for side in SIDES}
    data = {
        side: (x + effect[side]).astype(np.float32) * ~WALL[side]
        for side, x in zip(SIDES, noise, strict=True)
    }
    whole = neuro.threshold_group(
        SurfaceImage(MESH, {side: x.T for side, x in data.items()}), n_permutations=200
    )
    assert whole.n_rejected > 1.5 * whole.n_bh
    for side, subjects in data.items():
        for i, values in enumerate(subjects):
            gifti(values).to_filename(tmp_path / f"sub-{i:02}_hemi-{side[0].upper()}.func.gii")
    flags = ["--mesh", "fsaverage5", "--permutations", 200, "--json", "-o", tmp_path / "out"]
    assert (
        json.loads(cli("group", *sorted(tmp_path.glob("sub*")), *flags)[1])["n_rejected"]
        == whole.n_rejected
    )
    np.testing.assert_array_equal(
        nib.load(tmp_path / "out/rh.t.func.gii").agg_data(), whole.t_img.data.parts["right"]
    )


T = np.sign(Z) * stats.t(40).isf(stats.norm.sf(abs(Z)))


@pytest.mark.parametrize("five_axes", [False, True])
def test_a_nifti_bucket(five_axes, tmp_path):
    bricks = np.stack([T * T, 5 * Z, T], axis=-1)
    bucket = image(bricks[:, :, :, None] if five_axes else bricks)
    attributes = {
        "BRICK_STATSYM": "Ftest(1,40);none;Ttest(40)",
        "BRICK_LABS": "Full_F~a#0_Coef~a#0_Tstat",
    }
    text = "".join(
        f'<AFNI_atr ni_type="String" atr_name="{k}" >\n "{v}"\n</AFNI_atr>'
        for k, v in attributes.items()
    )
    bucket.header.extensions.append(nib.nifti1.Nifti1Extension("afni", text.encode()))
    bucket.to_filename(path := tmp_path / "stats.nii")
    result, expected = threshold(path), found(Z, stat="z")
    assert (result.to_dict()["stat"], result.to_dict()["df"]) == (["F", "t"], [[1, 40], [40]])
    assert result.n_rejected.tolist() == [result.n_bh[1], expected.sum()]
    for given, options in ((f"{path}[2]", {}), (f"{path}[a#0_Tstat]", {}), (path, {"stat": "t"})):
        np.testing.assert_array_equal(found(given, **options), expected)
    with pytest.warns(simgpu.SimWarning, match="contrasts or effects"):
        threshold(f"{path}[1]", stat="z")
    with pytest.raises(ValueError, match="use 0 to 2"):
        threshold(f"{path}[3]")


def test_an_older_afni_dataset(tmp_path):
    def attribute(kind, name, *values):
        return (
            f"\ntype = {kind}-attribute\nname = {name}\ncount = "
            f"{len(values)}\n{' '.join(map(str, values))}\n"
        )

    (tmp_path / "old+orig.HEAD").write_text(
        attribute("integer", "DATASET_RANK", 3, 2)
        + attribute("integer", "DATASET_DIMENSIONS", *Z.shape)
        + attribute("integer", "ORIENT_SPECIFIC", 0, 5, 2)
        + attribute("float", "ORIGIN", -10.0, 20.0, 30.0)
        + attribute("float", "DELTA", 2.0, -3.0, -4.0)
        + attribute("integer", "BRICK_TYPES", 1, 3)
        + attribute("float", "BRICK_FLOAT_FACS", 0.001, 0.0)
        + attribute("float", "BRICK_STATAUX", 1, 2, 3, 43, 1, 2)
    )
    correlation = T / np.sqrt(40 + T * T)
    (tmp_path / "old+orig.BRIK").write_bytes(
        (Z * 1000).astype("<i2").tobytes("F") + correlation.astype("<f4").tobytes("F")
    )
    for name in ("old+orig.HEAD", "old+orig.BRIK", "old+orig", "old+orig.[1]"):
        result = threshold(tmp_path / name)
        np.testing.assert_allclose(
            result.thresholded_img.get_fdata(), T * found(Z, stat="z"), rtol=1e-4
        )
    assert result.q_img.affine[:3].tolist() == [[-2, 0, 0, 10], [0, 0, 4, -30], [0, -3, 0, 20]]
    assert threshold(tmp_path / "old+orig[0]", stat="z").n_bh == pytest.approx(result.n_bh, abs=1)
    (tmp_path / "old+orig.BRIK").write_bytes(b"short")
    with pytest.raises(ValueError, match="BRIK is truncated"):
        threshold(tmp_path / "old+orig")


P = stats.norm.sf(Z)


def test_maps_that_need_interpreting():
    n_bh, options = bh(P[MASK]), {"tail": "positive"}
    signed = -np.log10(2 * stats.norm.sf(abs(Z))) * np.sign(Z)
    np.testing.assert_array_equal(found(signed, stat="neglog10"), found(Z, stat="z"))
    for values, mask, stat in ((P, None, "p"), (np.maximum(Z, 0), image(MASK), "z")):
        result = threshold(values, mask, stat=stat, **options)
        assert (result.n_tested, result.n_bh) == (MASK.sum(), n_bh)
    assert result.n_rejected == n_bh
    with pytest.warns(simgpu.SimWarning, match="one sign only"):
        zeroed = threshold(np.maximum(Z, 0), stat="z", **options)
    assert (zeroed.n_tested, zeroed.n_rejected) == (2 * (Z > 0).sum(), zeroed.n_bh)
    assert threshold((Z + 2) * BALL, stat="z").n_rejected > 0.95 * BALL.sum()


def test_permutation_p_values_of_zero():
    shares = np.floor(P * 1000) / 1000 * MASK
    with pytest.warns(simgpu.SimWarning, match="multiples of 0.001"):
        assert threshold(shares, stat="p", tail="positive").n_bh == pytest.approx(
            bh(shares[MASK]), abs=3
        )
    null = np.floor(np.random.default_rng(1).random(Z.shape) * 1000) / 1000
    assert (null == 0).sum() > 5
    assert threshold(null, stat="p", tail="positive").n_rejected == 0


@pytest.mark.parametrize(
    ("values", "name", "stat", "message"),
    [
        (5 * Z, "a.nii", "z", "contrasts or effects"),
        (Z, "con_0001.nii", "z", "contrasts or effects"),
        (MASK * (1 - P), "a_tfce_corrp_tstat1.nii", "1-p", "already corrected"),
        (MASK * (1 - P), "a.nii", "p", "near 1 than near 0"),
    ],
)
def test_maps_that_are_not_what_they_are_said_to_be(values, name, stat, message, tmp_path):
    image(values).to_filename(tmp_path / name)
    with pytest.warns(simgpu.SimWarning, match=message):
        threshold(tmp_path / name, stat=stat, tail="positive")


def test_a_hole_in_a_peak_is_named_and_a_plain_map_has_no_warning():
    z = np.where(BALL, 8 + abs(Z), Z)
    z[8, 12, 10] = 0
    with pytest.warns(simgpu.SimWarning, match="1 voxels are 0 inside strong peaks"):
        threshold(z, stat="z")
    with warnings.catch_warnings():
        warnings.simplefilter("error", simgpu.SimWarning)
        threshold(Z, stat="z")
        threshold(np.minimum(z, 8), stat="z")  # A program that caps its values wrote no 0 for them.
        threshold(P * MASK, stat="p", tail="positive")


@pytest.mark.parametrize(
    "name", ["a.nii", "a.nii.gz", "a.mgz", "a.func.gii", "a.dscalar.nii", "a+orig.HEAD", "a.txt"]
)
@pytest.mark.parametrize(
    "content", [b"", b"\xff\xff\xff\x00", b"<?xml ?><GIFTI", bytes(range(256)) * 9]
)
def test_no_file_ends_in_a_traceback(name, content, cli, tmp_path):
    (tmp_path / name).write_bytes(content)
    status, _, error = cli("map", tmp_path / name, "--stat", "z", "-o", tmp_path / "out")
    assert (status, error.count("\n"), name in error) == (2, 1, True), error


def coloured_pixels(result):
    figure = result.plot()
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[..., :3].astype(int)
    pyplot.close(figure)
    return np.count_nonzero(np.ptp(pixels[:, : int(0.85 * pixels.shape[1])], axis=-1) > 80)


def test_a_flat_map_is_drawn_face_on():
    xy = np.indices((30, 30)).reshape(2, -1).T * 2.0
    z = np.random.default_rng(0).standard_normal(900) + 5 * (np.hypot(*(xy - 30).T) < 15)
    mesh = np.column_stack([xy, np.zeros(900)]), spatial.Delaunay(xy).simplices
    assert coloured_pixels(neuro.threshold_map(z, stat="z", mesh=mesh)) > 5000


def test_the_subcortex_is_drawn():
    axis = nib.cifti2.BrainModelAxis
    model = axis.from_mask(np.ones(99), "cortex_left")
    model += axis.from_mask(np.ones((6, 6, 6)), "putamen_left", np.eye(4))
    z = np.random.default_rng(0).standard_normal((1, len(model))) + 6 * (np.arange(315) > 250)
    image = nib.Cifti2Image(z, (nib.cifti2.ScalarAxis(["z"]), model))
    assert coloured_pixels(neuro.threshold_map(image, stat="z")) > 5000
