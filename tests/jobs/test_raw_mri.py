"""k-space as a scanner gives it."""

import numpy as np
import pytest
import scipy.io
from helpers import random, snr
from scanners import coil_images, complex_noise, drawn, fourier, pebbles, phase_encodes
from scipy import ndimage

import napari_invprob as invprob
from napari_invprob import InputError, InvprobWarning, Recipe, Stack
from napari_invprob.jobs.compressive import coils
from napari_invprob.operators.coils import Sensitivities

pytestmark = pytest.mark.filterwarnings("error::napari_invprob.InvprobWarning")

TRUTH = drawn(pebbles(), 48)
IMAGES = coil_images(TRUTH)
LINES = phase_encodes((48,), 0.55, 16)
QUICK = {"regularizer": "tv", "lam": 0.002}
HEADER = """<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>
<encodedSpace><matrixSize><x>96</x><y>48</y><z>1</z></matrixSize>
<fieldOfView_mm><x>192</x><y>96</y><z>5</z></fieldOfView_mm></encodedSpace>
<reconSpace><fieldOfView_mm><x>96</x><y>96</y><z>5</z></fieldOfView_mm></reconSpace>
<trajectory>{}</trajectory></encoding></ismrmrdHeader>"""


def recorded(images, mask=True, ndim=2, sigma=0.002):
    return ((fourier(images, ndim) + complex_noise(images.shape, sigma)) * mask).astype("c8")


def codes(result):
    return {finding["code"] for finding in result.metadata["findings"]}


def magnitude(data, **settings):
    return abs(invprob.compressive(data, **QUICK | settings).data)


def write_ismrmrd(path, kspace, noise, trajectory="cartesian"):
    h5py = pytest.importorskip("h5py")
    counters = "kspace_encode_step_1 kspace_encode_step_2 slice repetition phase contrast set"
    numbers = "active_channels center_sample discard_pre discard_post encoding_space_ref"
    head = [(name, "u2") for name in (*numbers.split(), "trajectory_dimensions")]
    head += [("flags", "u8"), ("idx", [(name, "u2") for name in counters.split()])]
    rows = np.flatnonzero(kspace.any(axis=(0, 2)))
    records = np.zeros(1 + rows.size, [("head", head), ("data", h5py.vlen_dtype("f4"))])
    for k, line in enumerate([noise, *kspace.swapaxes(0, 1)[rows]]):
        records["data"][k] = np.ascontiguousarray(line, "c8").view("f4").ravel()
    records["head"]["flags"][0], records["head"]["active_channels"] = 1 << 18, len(kspace)
    records["head"]["idx"]["kspace_encode_step_1"][1:] = rows
    with h5py.File(path, "w") as file:
        file["dataset/data"], file["dataset/xml"] = records, [HEADER.format(trajectory)]
    return path


def test_ismrmrd_is_cropped_and_its_noise_scan_whitens_the_coils(tmp_path):
    levels = np.array([0.1, *[0.003] * 5])[:, None]
    wide = np.pad(IMAGES, [(0, 0), (0, 0), (24, 24)])
    kspace = (fourier(wide) + levels[..., None] * complex_noise(wide.shape, 1)) * LINES[:, None]
    path = write_ismrmrd(tmp_path / "a.h5", kspace, levels * complex_noise((6, 500), 1, seed=1))
    scan = invprob.read(path)
    assert (scan.sizes, scan.pixel_size_um["X"]) == ({"C": 6, "Y": 48, "X": 48}, 2000)
    white, plain = (magnitude(s, lam=None) for s in (scan, scan.replace(companions={})))
    assert snr(white, TRUTH) > max(snr(plain, TRUTH) + 2, 25)


def test_samples_off_the_grid_are_refused_by_name(tmp_path):
    path = write_ismrmrd(tmp_path / "a.h5", np.ones((2, 48, 96)), np.ones((2, 9)), "spiral")
    with pytest.raises(InputError, match="spiral"):
        invprob.read(path)
    radius, angle = np.arange(-48, 48) / 96, np.arange(30)[:, None, None] * np.pi / 30
    y, x = (
        np.exp(-2j * np.pi * f(angle) * np.outer(radius, range(-24, 24))) for f in (np.sin, np.cos)
    )
    with pytest.raises(InputError, match="radial"):
        invprob.compressive(np.einsum("ary,cyx,arx->car", y, IMAGES, x, optimize=True))


def test_fastmri_has_slices_a_mask_of_lines_and_an_oversampled_readout(tmp_path):
    h5py = pytest.importorskip("h5py")
    wide = np.pad(np.stack([IMAGES, IMAGES[:, ::-1]]), [(0, 0), (0, 0), (24, 24), (0, 0)])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["kspace"], file["mask"] = recorded(wide, LINES), LINES
        file["ismrmrd_header"] = HEADER.format("cartesian")
    assert snr(magnitude(invprob.read(tmp_path / "a.h5")), [TRUTH, TRUTH[::-1]]) > 30


def test_a_mask_that_is_not_that_of_the_data_is_set_aside():
    scan = Stack(recorded(IMAGES, LINES[:, None]), "CYX", companions={"mask": np.arange(48) % 2})
    with pytest.warns(InvprobWarning, match="not that of its k-space"):
        assert snr(magnitude(scan), TRUTH) > 30


def test_cfl_and_matlab_keep_the_coils_last(tmp_path):
    kspace = np.moveaxis(recorded(IMAGES, LINES), 0, -1)
    scipy.io.savemat(tmp_path / "k.mat", {"kspace": kspace})
    kspace.T.tofile(tmp_path / "k.cfl")
    with pytest.raises(InputError, match=r"k\.hdr"):
        invprob.read(tmp_path / "k.cfl")
    (tmp_path / "k.hdr").write_text("# Dimensions\n48 48 1 6 1\n")
    for name in ("k.mat", "k.cfl"):
        assert snr(magnitude(invprob.read(tmp_path / name)), TRUTH) > 30


@pytest.mark.parametrize("kind", ["slices", "frames"])
def test_planes_that_are_no_coils_are_solved_apart(kind):
    planes = [drawn(pebbles(k), 48) if kind == "slices" else (1 + k / 9) * TRUTH for k in range(4)]
    assert snr(magnitude(recorded(np.array(planes))), planes) > 35


@pytest.fixture(scope="module")
def ball():
    radius = np.linalg.norm(np.indices((16, 24, 24)).T / [8, 12, 12] - 1, axis=-1).T
    return (radius < 0.75) * (1.0 + (ndimage.gaussian_filter(random(radius.shape), 2) > 0))


def test_a_volume_is_reconstructed_whole(ball):
    kspace = recorded(coil_images(ball), phase_encodes((16, 24), 0.5, 10)[..., None], 3)
    assert snr(magnitude(kspace, volume=True), ball) > 25
    assert snr(magnitude(np.moveaxis(kspace, 0, -1), volume=True), ball) > 25


def test_a_z_axis_of_frequencies_is_pointed_out(ball):
    with pytest.warns(InvprobWarning, match="--volume"):
        magnitude(recorded(ball, ndim=3))
    with pytest.raises(InputError, match="Z axis"):
        magnitude(recorded(TRUTH), volume=True)


def test_an_object_that_folds_over_gets_two_sets_of_maps():
    folded = IMAGES[..., 8:-8].copy()
    folded[..., :8] += IMAGES[..., -8:]
    folded[..., -8:] += IMAGES[..., :8]
    kspace, truth = recorded(folded, phase_encodes((32,), 0.7, 16)), np.linalg.norm(folded, axis=0)
    two = invprob.compressive(kspace, **QUICK)
    one = invprob.run(Recipe(job={"name": "compressive", "map_sets": 1}, **QUICK), kspace)
    assert codes(two) == {"fold-over"}
    assert snr(abs(two.data), truth) > snr(abs(one.data), truth) + 3
    assert len(coils.sensitivities(recorded(IMAGES))) == 1


def test_sensitivities_have_an_adjoint_and_a_bound():
    A = Sensitivities(complex_noise((2, 3, 4, 5), 1))
    x, y = complex_noise(A.in_shape, 1, 1), complex_noise(A.out_shape, 1, 2)
    np.testing.assert_allclose(A(x), np.einsum("scyx,syx->cyx", A.maps, x))
    assert np.vdot(y, A(x)) == pytest.approx(np.vdot(A.adjoint(y), x))
    matrices = A.maps.reshape(2, 3, -1).T
    assert A.normal_bound.factor >= np.linalg.norm(matrices, 2, axis=(1, 2)).max() ** 2


def test_the_reduced_scan_obeys_the_same_model(monkeypatch):
    monkeypatch.setattr(coils, "_SAMPLES", 1)
    maps, image = complex_noise((1, 10, 6, 6, 20), 1), random((6, 6, 20))
    image[..., 5:13] *= 10
    kspace = np.where(random((6, 6, 1)) > 0, fourier(maps[0] * image, 3), np.nan)
    small, few = coils.fewer_coils(*coils.slab(kspace, maps, True, True))
    expected = np.where(
        np.isnan(kspace[:8, ..., :8]), np.nan, fourier(few[0] * image[..., 5:13], 3)
    )
    np.testing.assert_allclose(small, expected, atol=1e-6)


def test_the_files_of_other_programs(shared):
    shapes = {"fastmri_single.h5": (4, 64, 64), "coils_last.mat": (64, 64)}
    for name, shape in shapes.items():
        assert magnitude(invprob.read(shared / "faults" / name)).shape == shape
    with pytest.warns(InvprobWarning, match="not that of its k-space"):
        assert magnitude(invprob.read(shared / "faults" / "fastmri.h5")).shape == (1, 64, 64)
    scan = invprob.read(shared / "mri" / "ismrmrd_grappa2.h5")
    assert (scan.sizes, len(scan.companions["noise"])) == ({"C": 4, "Y": 256, "X": 256}, 4)


def shaded(coil_count):
    y, x = np.ogrid[-1:1:48j, -1:1:48j]
    turns = 2 * np.pi * np.arange(coil_count)[:, None, None] / coil_count
    maps = np.exp((0.5 + 0.5j) * (x * np.cos(turns) + y * np.sin(turns)))
    return drawn(pebbles(1), 48) * maps / np.linalg.norm(maps, axis=0)


@pytest.mark.parametrize("coil_count", [1, 4])
@pytest.mark.parametrize("shifted", [True, False])
def test_k_space_made_without_a_shift_is_recognised(coil_count, shifted):
    images = np.squeeze(shaded(coil_count))
    kspace = fourier(images) if shifted else np.fft.fftshift(np.fft.fft2(images) / 48, (-2, -1))
    result = invprob.compressive(kspace, axes="CYX"[-kspace.ndim :], lam=1e-4, regularizer="tv")
    assert ("kspace-shifted" in {one["code"] for one in result.metadata["findings"]}) != shifted
    np.testing.assert_allclose(abs(result.data), drawn(pebbles(1), 48), atol=0.05)


def test_images_given_as_k_space_are_named():
    with pytest.raises(invprob.InputError, match="images, and not k-space"):
        invprob.compressive(shaded(4), axes="CYX")
    with pytest.warns(invprob.InvprobWarning, match="images, and not k-space"):
        invprob.compressive(shaded(1)[0], lam=1e-4, regularizer="tv")
