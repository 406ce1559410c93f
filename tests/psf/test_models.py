import numpy as np
import pytest
from scipy import ndimage

from napari_invprob import Airy, Confocal, Gaussian, InputError, Widefield
from napari_invprob.psf.base import Sampling

OIL = {"na": 1.4, "wavelength": 542}


def plane(step_nm, n=128, **more):
    return Sampling({"Y": n, "X": n}, dict.fromkeys("YX", step_nm / 1000), **more)


def volume(step_nm=40, z_nm=60, depth=20, n=30):
    sizes = {"Z": z_nm / 1000, "Y": step_nm / 1000, "X": step_nm / 1000}
    return Sampling({"Z": depth, "Y": n, "X": n}, sizes)


def fwhm(kernel, axis):
    line = kernel[tuple(slice(None) if a == axis else n // 2 for a, n in enumerate(kernel.shape))]
    return (
        np.sum(ndimage.zoom(line, (100 * (len(line) - 1) + 1) / len(line)) > line.max() / 2) / 100
    )


@pytest.mark.parametrize(
    "psf",
    [Airy(**OIL), Widefield(**OIL), Confocal(**OIL), Gaussian(fwhm=250, fwhm_z=600)],
    ids=repr,
)
@pytest.mark.parametrize("sampling", [plane(65), plane(500), volume(), volume(300, 900)])
def test_kernels_are_normalised_centred_and_positive(psf, sampling):
    kernel = psf.kernel(sampling)
    assert kernel.sum() == pytest.approx(1, abs=1e-5)
    assert kernel.min() >= 0
    assert np.unravel_index(kernel.argmax(), kernel.shape) == tuple(n // 2 for n in kernel.shape)


def test_the_airy_transfer_function_is_equation_10():
    kernel = Airy(**OIL).kernel(plane(64.5))
    f = np.fft.fftfreq(len(kernel), 64.5)
    angle = 2 * np.arccos(np.minimum(np.hypot(f[:, None], f) / (2 * 1.4 / 542), 1))
    expected = (angle - np.sin(angle)) / np.pi
    np.testing.assert_allclose(np.fft.fft2(np.fft.ifftshift(kernel)).real, expected, atol=6e-3)


def test_gaussian_widths_take_units():
    kernel = Gaussian(fwhm="0.3um", fwhm_z=720).kernel(volume())
    assert [fwhm(kernel, axis) for axis in range(3)] == pytest.approx([12, 7.5, 7.5], abs=0.05)


def test_widefield_is_airy_in_focus_and_a_sinc_along_the_axis():
    kernel = Widefield(na=0.3, wavelength=500).kernel(volume(200, 1000))
    airy = Airy(na=0.3, wavelength=500).kernel(plane(200, 30))
    focus = kernel[len(kernel) // 2]
    np.testing.assert_allclose(focus / focus.max(), airy / airy.max(), atol=2e-3)
    z = 1000 * (np.arange(len(kernel)) - len(kernel) // 2)
    expected = np.sinc(z * (1 - np.sqrt(1 - 0.3**2)) / 500) ** 2
    np.testing.assert_allclose(kernel[:, 30, 30] / kernel.max(), expected, atol=2e-3)


def test_an_index_mismatch_makes_it_longer_and_lopsided_but_not_shifted():
    sharp = Widefield(**OIL).kernel(volume())
    deep = Widefield(**OIL, sample_index=1.41, depth=15).kernel(volume())
    axial = deep[:, 30, 30]
    assert axial.argmax() == len(axial) // 2
    assert fwhm(deep, 0) > 1.15 * fwhm(sharp, 0)
    assert abs(axial - axial[::-1]).max() > 0.1 * axial.max()


def test_confocal_lies_between_widefield_and_its_square():
    wide = Widefield(**OIL).kernel(volume(20))
    closed, opened = (
        Confocal(**OIL, excitation=542, pinhole=p).kernel(volume(20)) for p in (0.05, 8)
    )
    assert fwhm(closed, 2) == pytest.approx(fwhm(wide**2, 2), rel=0.02)
    assert fwhm(closed, 0) == pytest.approx(fwhm(wide**2, 0), rel=0.02)
    assert fwhm(opened, 2) == pytest.approx(fwhm(wide, 2), rel=0.02)


def test_each_channel_gets_its_wavelength():
    psf = Airy(na=1.4, wavelength="400, 800")
    blue, red = (psf.kernel(plane(20, channel=c, channels=2)) for c in range(2))
    assert fwhm(red, 0) == pytest.approx(2 * fwhm(blue, 0), rel=0.01)


@pytest.mark.parametrize(
    ("psf", "sampling", "message"),
    [
        (Airy(), plane(65), "--na"),
        (Airy(na=1.4), plane(65), "--wavelength"),
        (Airy(na=1.4, wavelength=0.52), plane(65), "0.52um"),
        (Airy(na=1.4, wavelength=(500, 600)), plane(65, channels=3), "2 values.*3 channel"),
        (Airy(**OIL), Sampling({"Y": 9, "X": 9}, {}), "--pixel-size"),
        (Widefield(**OIL), Sampling(volume().sizes, plane(65).pixel_size_um), "--z-step"),
        (Widefield(**OIL, immersion_index=1.33), volume(), "immersion index above"),
    ],
)
def test_what_is_missing_is_named(psf, sampling, message):
    with pytest.raises(InputError, match=message):
        psf.kernel(sampling)
