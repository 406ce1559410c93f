"""Simulated spots on real cells: the cases of `spots.py`, and its tuned Laplacian of Gaussian."""

from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special
from scipy.spatial import KDTree
from skimage.filters import threshold_li

import napari_invprob as invprob
from napari_invprob.estimation.noise import NoiseCurve

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
S = np.s_
PLANES = {
    "hela": ("smlm/hela_background.tif", S[60:380, 20:340]),
    "hela nuclei": ("smlm/hela_background.tif", S[384:, 230:550]),
    "worm": ("deconvolution/celegans.tif", S[:, 40:300]),
    "neuron": ("deconvolution/rat_neuron.tif", S[100:380, 80:360]),
    "chromatin": ("deconvolution/dna_mts_actin_3ch.tif", S[0, 90:310, 20:240]),
    "microtubules": ("deconvolution/dna_mts_actin_3ch.tif", S[1, 40:296, 20:276]),
    "actin": ("deconvolution/dna_mts_actin_3ch.tif", S[2, 40:296, 20:276]),
    "dapi": ("deconvolution/dapi_widefield.tif", S[20]),
    "chromosomes": ("deconvolution/chromosomes.tif", S[20]),
    "nucleus": ("deconvolution/dna_confocal_widefield.tif", S[22, 1]),
    "pollen": ("deconvolution/pollen.tif", S[16]),
    "plant": ("deconvolution/plant_saturated.tif", S[100:356, 100:356]),
}
OTHER_PLANES = PLANES | {
    "hela": ("smlm/hela_background.tif", S[200:456, 300:556]),
    "dendrite": ("deconvolution/actin_dendrite_confocal.tif", S[:256, :256]),
    "live actin": ("deconvolution/actin_live_confocal.tif", S[:256, :256]),
}
VOLUMES = {
    "dapi": ("deconvolution/dapi_widefield.tif", S[8:32, 40:190]),
    "chromosomes": ("deconvolution/chromosomes.tif", S[8:32]),
    "confocal nucleus": ("deconvolution/dna_confocal_widefield.tif", S[10:34, 0, 25:115, 20:110]),
    "nucleus": ("deconvolution/dna_confocal_widefield.tif", S[10:34, 1, 25:115, 20:110]),
    "pollen": ("deconvolution/pollen.tif", S[6:26, 20:160, 110:250]),
}
BRIGHTNESS = {"faint": 4, "medium": 7, "bright": 14}
"""The spots' Laplacian of Gaussian, in deviations of that of the cell."""
ROOM = {"sparse": 250, "crowded": 50}
"""The area of the cell for each spot, in σ². In a volume it is for each 8 planes."""


class Case(NamedTuple):
    name: str
    image: np.ndarray
    truth: np.ndarray
    sigmas: tuple


def diffraction(radius, defocus, sigma, depth):
    """The scalar PSF of a round pupil, whose core is like a Gaussian of `sigma` and `depth`."""
    rho, radii = (np.arange(48) + 0.5) / 48, np.linspace(0, radius.max(), 300)
    bessel = special.j0(1.35 * np.outer(radii, rho) / sigma) * rho
    profiles = abs(bessel @ np.exp(2.36j * np.outer(rho**2, defocus) / depth) / 24) ** 2
    return np.array([np.interp(radius, radii, profile) for profile in profiles.T])


def laplacian(image, sigmas):
    return -ndimage.gaussian_laplace(image.astype(np.float32), sigmas)


def within_cells(cells):
    smooth = ndimage.gaussian_filter(cells, 3)
    return ndimage.binary_dilation(smooth > threshold_li(smooth), iterations=4)


def with_spots(cells, sigmas, brightness, room, rng, gain=None):
    """Spots of lognormal brightness inside the cells, with their photon noise; and their places."""
    inside = within_cells(cells)
    count = inside.sum() / (room * sigmas[-1] ** 2) / (8 if cells.ndim == 3 else 1)
    places = rng.permutation(np.argwhere(inside))[: max(round(count), 12)]
    places = places + rng.uniform(-0.5, 0.5, places.shape)
    volume = np.zeros(cells.shape if cells.ndim == 3 else (1, *cells.shape))
    reach = round(8 * sigmas[-1])

    def add(light, place, peak):
        z, y, x = (0, *place)[-3:]
        box = tuple(slice(max(round(c) - reach, 0), round(c) + reach + 1) for c in (y, x))
        down, across = (np.arange(n)[b] for n, b in zip(light.shape[1:], box, strict=True))
        radius = np.hypot(down[:, None] - y, across - x)
        # In a plane, spots lie a little out of focus.
        defocus = np.arange(len(light)) - z if cells.ndim == 3 else rng.uniform(-0.8, 0.8, 1)
        depth = sigmas[0] if cells.ndim == 3 else 1
        light[:, *box] += peak * diffraction(radius, defocus, sigmas[-1], depth)

    add(one := volume.copy(), np.array(cells.shape) // 2, 1)
    unit = (
        laplacian(cells, sigmas)[inside].std() / laplacian(one.reshape(cells.shape), sigmas).max()
    )
    for place in places:
        add(volume, place, brightness * unit * rng.lognormal(0, 0.25))
    gain = gain or NoiseCurve([cells]).best().gain or unit / 30
    return cells + gain * rng.poisson(volume.reshape(cells.shape) / gain), places


def cases(files, seed=0):
    """Each background bare, and with each brightness and density. A third of them are 8-bit."""
    for k, (name, (file, part)) in enumerate(files.items()):
        cells = np.asarray(invprob.read(DATA / file).data)[part].astype(np.float32)
        yield Case(f"{name}, control", cells, np.zeros((0, cells.ndim)), (1.3,) * cells.ndim)
        for n, (bright, dense) in enumerate(product(BRIGHTNESS, ROOM)):
            rng = np.random.default_rng([seed, k, n])
            sigmas = (rng.uniform(1, 2.2), *[rng.uniform(1, 1.8)] * 2)[-cells.ndim :]
            image, truth = with_spots(cells, sigmas, BRIGHTNESS[bright], ROOM[dense], rng)
            if bits := (n + k) % 3 == 0:
                image = np.round(255 * image / image.max()).astype(np.uint8)
            label = f"{name}, {bright}, {dense}" + ", 8-bit" * bits
            yield Case(label, image if bits else image.round().astype(np.float32), truth, sigmas)


def gaussian_cases(files, seed=7):
    """Gaussian spots that differ more in brightness. In half of the cases they fill the image."""
    for k, (name, (file, part)) in enumerate(files.items()):
        cells = np.asarray(invprob.read(DATA / file).data)[part].astype(np.float32)
        for n, brightness in enumerate((4, 6, 10, 25)):
            rng = np.random.default_rng([seed, k, n])
            sigma, inside = rng.uniform(1, 2), within_cells(cells) | ((n + k) % 2 == 0)
            count = max(int(inside.sum() / sigma**2 / rng.choice([60, 150, 400])), 15)
            places = rng.permutation(np.argwhere(inside))[:count]
            places = places + rng.uniform(-0.5, 0.5, places.shape)
            unit = laplacian(cells, sigma)[inside].std() * 2 * sigma**2
            peaks = brightness * unit * rng.lognormal(0, rng.uniform(0.15, 0.45), count)
            widths = sigma * rng.lognormal(0, 0.07, (count, 1))
            down, across = (
                np.exp(-0.5 * ((np.arange(side) - own[:, None]) / widths) ** 2)
                for side, own in zip(cells.shape, places.T, strict=True)
            )
            gain = NoiseCurve([cells]).best().gain or unit / 30
            image = cells + gain * rng.poisson(down.T * peaks @ across / gain)
            if bits := (n + k) % 3 == 0:
                image = np.round(255 * image / image.max()).astype(np.uint8)
            label = f"{name}, Gaussian {brightness}" + ", 8-bit" * bits
            yield Case(label, image if bits else image.astype(np.float32), places, (sigma, sigma))


def hits(places, truth, within):
    """Whether each place, in turn, is near a true one that no earlier place took."""
    taken, hit = set(), np.zeros(len(places), bool)
    if len(truth) and len(places):
        near = KDTree(truth).query(places, 3, distance_upper_bound=within)[1]
        for k in np.flatnonzero(near[:, 0] < len(truth)):
            if free := [j for j in near[k] if j < len(truth) and j not in taken]:
                taken.add(free[0])
                hit[k] = True
    return hit


def best_f1(places, scores, truth, within):
    """At the best threshold on the scores."""
    order = np.argsort(-scores)[: 4 * len(truth)]
    found = np.cumsum(hits(places[order], truth, within))
    return float(np.max(2 * found / (np.arange(len(found)) + 1 + len(truth)), initial=0))


def tuned_laplacian(image, truth, sigmas, within):
    """The F1 of the peaks of a Laplacian of Gaussian, at its best width and threshold."""
    best = 0
    for factor in (0.55, 0.7, 0.85, 1, 1.2):
        response = laplacian(image, factor * np.array(sigmas))
        peaks = response == ndimage.maximum_filter(response, 3)
        places = np.argwhere(peaks)[:, -truth.shape[1] :]
        best = max(best, best_f1(places, response[peaks], truth, within))
    return best
