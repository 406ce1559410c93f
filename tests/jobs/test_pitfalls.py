"""Inputs that trip tools of this kind."""

import warnings

import numpy as np
import pytest
from helpers import PSF, gaussian, observed, random, scene, snr
from scipy import ndimage

from napari_invprob import InputError, InvprobWarning, Stack, deconvolve

pytestmark = pytest.mark.filterwarnings("ignore:(Measured PSF|The PSF is 2-D)")

TRUTH = scene()
DATA = observed(TRUTH)
COUNTS = np.random.default_rng(0).poisson(observed(TRUTH, sigma=0)).astype(np.float32)
METHODS = [{}, {"regularizer": "tv"}, {"regularizer": "goods"}, {"solver": "richardson-lucy"}]


def peak(image):
    return np.unravel_index(np.argmax(image), np.shape(image))


@pytest.mark.parametrize("factor", [2000, 1e-6])
@pytest.mark.parametrize("data", [DATA, COUNTS], ids=["gaussian", "poisson"])
@pytest.mark.parametrize("regularizer", ["auto", "smooth-tv", "goods", "tv+tikhonov"])
def test_scaled_data_give_the_scaled_result(data, factor, regularizer):
    plain, scaled = (deconvolve(k * data, PSF, regularizer=regularizer).data for k in (1, factor))
    assert snr(scaled / factor, plain) > 50


def read_only(data):
    data = data.copy()
    data.flags.writeable = False
    return data


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.astype(">f4"),
        lambda a: a.astype(">u2"),
        lambda a: a.astype(np.int8),
        lambda a: a.astype(np.float16),
        np.asfortranarray,
        lambda a: np.repeat(a, 2, axis=1)[:, ::2],
        read_only,
        np.ndarray.tolist,
    ],
)
def test_any_array_gives_the_same_as_native_float(convert):
    data = np.round(DATA.clip(0) / 8)
    result = deconvolve(convert(data), PSF)
    assert result.data.dtype == np.float32
    np.testing.assert_array_equal(result.data, deconvolve(data, PSF).data)


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_nan_and_infinity_are_unmeasured(method):
    data = np.stack([COUNTS, COUNTS])
    data[0, 5, 5], data[1, 30, 7], data[1, 0, 0] = np.nan, np.inf, -np.inf
    with pytest.warns(InvprobWarning) as caught:
        result = deconvolve(data, PSF, axes="TYX", **method)
    assert [str(w.message)[:11] for w in caught] == ["3 pixel(s) "]
    assert snr(result.data[1], deconvolve(COUNTS, PSF, **method).data) > 30
    assert np.isnan(data[0, 5, 5])


@pytest.mark.parametrize("method", [*METHODS, {"noise": "poisson"}, {"solver": "fista"}], ids=str)
@pytest.mark.parametrize("value", [0, 1000])
def test_a_constant_stays_constant_up_to_the_edges(value, method):
    with warnings.catch_warnings(action="error"):
        result = deconvolve(np.full((40, 40), value, np.uint16), gaussian((9, 9)), **method)
    np.testing.assert_allclose(result.data, value, rtol=0.01, atol=1e-6)


def test_an_image_of_only_nan_is_flat():
    with pytest.warns(InvprobWarning, match="400 pixel"):
        assert not deconvolve(np.full((20, 20), np.nan), PSF).data.any()


@pytest.mark.parametrize("shape", [(3, 10, 11), (8, 32, 33), (1, 9, 9), (2, 2), (1, 30), (30, 1)])
def test_the_shape_is_kept(shape):
    psf = gaussian((5,) * len(shape)) if shape[0] > 1 else gaussian((5, 5))
    result = deconvolve(100 + random(shape), psf)
    assert (result.shape, result.axes) == (shape, "ZYX"[-len(shape) :])
    np.testing.assert_allclose(result.data, 100, rtol=0.1)


@pytest.mark.parametrize("size", [8, 9])
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_a_point_stays_where_it_is(size, method):
    result = deconvolve(1000 * gaussian((32, 32), 1.2), gaussian((size, size), 1.2), **method).data
    assert peak(result) == (16, 16)
    assert ndimage.center_of_mass(result) == pytest.approx((16, 16), abs=0.05)


def test_a_psf_off_centre_on_an_offset_does_not_shift_the_result():
    bead = 100 + 1e5 * gaussian((21, 21), centre=(12, 8))
    with pytest.warns(InvprobWarning, match=r"offset of 100 removed; re-centred by \(-2, 2\)"):
        result = deconvolve(DATA, bead)
    assert snr(result.data, deconvolve(DATA, PSF).data) > 45


def test_a_psf_at_another_pixel_size_is_resampled():
    fine = Stack(gaussian((41, 41), 3.0), "YX", {"Y": 0.05, "X": 0.05})
    with pytest.warns(InvprobWarning, match="resampled"):
        result = deconvolve(DATA, fine, pixel_size=100)
    assert snr(result.data, deconvolve(DATA, PSF).data) > 35


@pytest.mark.parametrize("boundary", ["unknown", "periodic"])
def test_a_psf_larger_than_the_image(boundary):
    wide = gaussian((101, 101)) + 1e-7 * gaussian((101, 101), 30)
    result = deconvolve(1000 * gaussian((20, 21), 2), wide, boundary=boundary)
    assert peak(result.data) == (10, 10)
    assert result.data.max() > 1.5 * 1000 * gaussian((20, 21), 2).max()


def test_a_bright_spot_is_not_clipped():
    spot = gaussian((33, 33), 2)
    assert deconvolve((60000 * spot / spot.max()).astype(np.uint16), PSF).data.max() > 100_000


@pytest.mark.parametrize("solver", ["richardson-lucy", "accelerated-richardson-lucy"])
def test_zero_mean_noise_under_richardson_lucy(solver):
    with pytest.warns(InvprobWarning, match="negative"):
        result = deconvolve(random((32, 32)), PSF, solver=solver).data
    assert np.isfinite(result).all()
    assert result.min() >= 0


def test_negative_data_are_not_silently_cut_off():
    with pytest.warns(InvprobWarning, match="constraint 'none'"):
        deconvolve(DATA - 300, PSF)
    assert snr(deconvolve(DATA - 300, PSF, constraint="none").data + 300, TRUTH) > snr(DATA, TRUTH)


def test_a_3d_psf_with_a_2d_image_names_both_shapes():
    with pytest.raises(InputError, match=r"\(5, 7, 7\).*\(64, 64\)"):
        deconvolve(DATA, gaussian((5, 7, 7)))


def test_complex_data_are_refused():
    with pytest.raises(InputError, match="complex"):
        deconvolve(DATA * 1j, PSF)
