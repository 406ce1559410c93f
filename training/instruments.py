"""The training's PSFs: wide-field planes, confocal and two-photon volumes, and Gaussians."""

import numpy as np
import scipy.fft

_FINER = 3  # A pixel is the sum of so many samples along each side.


def psfs(shape, seed):
    """A PSF of this odd shape; and the one that the network is told, which is often wrong."""
    rng, flat = np.random.default_rng(seed), shape[0] == 1

    def between(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high)))

    fwhm = rng.uniform(2.2, 5.5) if rng.random() < 0.55 else between(0.6, 7)
    squeeze = between(1, 1.5) ** (rng.random() < 0.2)
    widths = np.array([between(1.2, 7), fwhm * squeeze, fwhm / squeeze])
    turn, pinhole, kind = rng.uniform(0, np.pi), between(0.3, 3), rng.random()
    aberrations = rng.normal(0, between(0.1, 0.5), 6) * (rng.random() < 0.3)

    def made(widths, aberrations):
        if kind < 0.2:
            fine = _gaussian(shape, widths, turn)
        elif kind < 0.75 and flat:
            fine = _focus(shape, widths, turn, aberrations)
        else:
            fine = _focus(shape, 1.25 * widths, turn, aberrations)
            fine = fine * (fine if kind > 0.9 else _through_pinhole(fine, pinhole * 3 * fwhm))
        kernel = fine.reshape(shape[0], shape[1], _FINER, shape[2], _FINER).sum(axis=(2, 4))
        return np.float32(kernel / kernel.sum())

    true = told = made(widths, aberrations)
    if (fault := rng.random()) < 0.16:
        told = made(widths * rng.uniform(1.05, 1.3), aberrations)
    elif fault < 0.3:
        told = made(widths * rng.uniform(0.85, 1.05), aberrations * (rng.random() < 0.5))
    return np.stack([true, told])


def _turned(y, x, turn):
    return y * np.cos(turn) + x * np.sin(turn), x * np.cos(turn) - y * np.sin(turn)


def _gaussian(shape, widths, turn):
    sides = shape[0], _FINER * shape[1], _FINER * shape[2]
    z, y, x = np.meshgrid(*(np.arange(n) - n // 2 for n in sides), indexing="ij", sparse=True)
    u, v = _turned(y / _FINER, x / _FINER, turn)
    return 0.5 ** (4 * sum((a / w) ** 2 for a, w in zip((z, u, v), widths, strict=True)))


def _focus(shape, widths, turn, aberrations):
    """The intensity behind a round pupil, in the paraxial approximation."""
    side, n = _FINER * shape[1], scipy.fft.next_fast_len(_FINER * shape[1] * (3 - (shape[0] > 1)))
    f = _FINER * np.fft.fftfreq(n).astype(np.float32)
    u, v = _turned(f[:, None], f, turn)
    u, v = u * widths[1] / 0.514, v * widths[2] / 0.514
    r2 = u**2 + v**2
    modes = [2 * r2 - 1, u * u - v * v, 2 * u * v, (3 * r2 - 2) * u, (3 * r2 - 2) * v]
    phase = 2 * np.tensordot(aberrations, [*modes, 6 * r2**2 - 6 * r2 + 1], 1)
    defocus = 5.57 * (np.arange(shape[0]) - shape[0] // 2) / widths[0]
    inside = r2 < 1
    pupil = np.zeros((shape[0], n, n), np.complex64)
    pupil[:, inside] = np.exp(1j * (phase[inside] + defocus[:, None] * r2[inside]))
    light = np.roll(abs(scipy.fft.ifft2(pupil)) ** 2, side // 2, axis=(1, 2))[:, :side, :side]
    return light / light.max()


def _through_pinhole(light, diameter):
    offsets = np.fft.fftfreq(side := light.shape[-1], _FINER / side)
    hole = np.hypot(offsets[:, None], offsets) <= diameter / 2
    spectrum = scipy.fft.rfft2(light) * scipy.fft.rfft2(np.float32(hole))
    return np.maximum(scipy.fft.irfft2(spectrum, (side, side)), 0)
