"""Two independent exposures from one, by giving each photon to one of them at random."""

import numpy as np

from napari_invprob.arrays import Array, namespace
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.estimation.noise_spectrum import NoiseSpectrum


def anscombe(counts: Array) -> Array:
    """Anscombe's transform, after which the noise of photon counts has a variance of about one."""
    return 2 * namespace(counts).sqrt(counts + 3 / 8)


def split_counts(counts: np.ndarray, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Two uncorrelated arrays that add up to `counts`, each with half of its mean and variance.

    Counts that were calibrated are not whole numbers. So the share is drawn from the beta
    distribution that has the mean and the variance of a binomial one.
    """
    shape = np.maximum(np.nan_to_num(counts) - 1, 1e-3) / 2
    first = (counts * np.random.default_rng(seed).beta(shape, shape)).astype(np.float32)
    return first, counts - first


def split_image(
    image: np.ndarray, noise: NoiseLevel, spectrum: NoiseSpectrum, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Two images whose mean is `image`, with independent noise of twice its variance."""
    if noise.gain:
        counts = np.maximum(image - noise.offset + noise.read**2 / noise.gain, 0) / noise.gain
        apart = noise.gain * np.subtract(*split_counts(counts, seed))
    else:
        apart = noise.read * np.random.default_rng(seed).standard_normal(image.shape, np.float32)
    apart = spectrum.coloured(np.nan_to_num(apart))
    return (image + apart).astype(np.float32), (image - apart).astype(np.float32)
