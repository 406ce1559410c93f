"""How well the spectrum of the noise is read: real specimens, under noise whose spectrum is known.

Each figure is the deviation that was read over the true one, from 0.1 to 0.25 cycles a pixel, where
noise does its harm. "White" counts the cases that were taken for white noise.
"""

import numpy as np
from common import real_images
from scipy import ndimage

from napari_invprob.estimation.noise_spectrum import measure_noise

FILTERS = {
    "none": [[1.0]],
    "shifted by half a pixel": np.full((2, 2), 0.25),
    "lag along the lines": [[0.55, 0.28, 0.12, 0.05]],
    "Gaussian of 0.5 px": ndimage.gaussian_filter(np.pad([[1.0]], 3), 0.5),
    "Gaussian of 0.8 px": ndimage.gaussian_filter(np.pad([[1.0]], 3), 0.8),
    "sharpened": [[0, -0.2, 0], [-0.2, 1.8, -0.2], [0, -0.2, 0]],
}
BAND = np.linspace(0.07, 0.18, 6)


def main():
    # Binned, so that their own noise is small and their detail fine.
    specimens = [
        ndimage.uniform_filter(ndimage.gaussian_filter(image, 0.6), 2)[::2, ::2]
        for image in real_images().values()
    ]
    print("| filter | PSF's σ | white | least | median | most |\n" + "| --- " * 6 + "|")
    for name, taps in FILTERS.items():
        taps = np.array(taps)
        waves = [np.exp(2j * np.pi * np.outer(BAND, np.arange(n))) for n in taps.shape]
        passed = np.mean(abs(waves[0] @ taps @ waves[1].T) ** 2)
        for sigma in (0.6, 1.5):
            psf, ratios, white = ndimage.gaussian_filter(np.pad([[1.0]], 6), sigma), [], 0
            for seed, specimen in enumerate(specimens):
                for photons in (10, 100, 1000, 10_000):
                    light = photons * (ndimage.convolve(specimen, psf) + 0.02)
                    counts = np.random.default_rng(seed).poisson(light).astype(np.float32)
                    image = ndimage.convolve(counts, taps)
                    curve, spectrum = measure_noise([image], psf)
                    noise = curve.best()
                    power = spectrum.excess * spectrum.power(BAND, BAND).mean()
                    ratios.append(power * noise.variance(light).mean() / passed / light.mean())
                    white += spectrum.white
            figures = " | ".join(f"{q:.2f}" for q in np.quantile(ratios, [0, 0.5, 1]) ** 0.5)
            print(f"| {name} | {sigma} px | {white} of {len(ratios)} | {figures} |")


if __name__ == "__main__":
    main()
