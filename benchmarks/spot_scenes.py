"""The weights with which `jobs/sources/classifier.py` tells cells from a sky, and its errors."""

import warnings
from itertools import chain

import numpy as np
from scipy import ndimage, signal
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold, cross_val_predict
from spots_on_cells import DATA, OTHER_PLANES, PLANES, cases, gaussian_cases

import napari_invprob as invprob
from napari_invprob.jobs.sources.classifier import Features, features
from napari_invprob.jobs.sources.decomposition import Pixels
from napari_invprob.jobs.sources.learning import Size, first_size
from napari_invprob.jobs.sources.noise import correlation, white_noise
from napari_invprob.samples.catalogue import hubble
from napari_invprob.simulate.spots import Spots


def sky(k, n=220):
    """Moffat stars from sparse to confused. Some gather in a globe, or have galaxies among them."""
    rng = np.random.default_rng(100 + k)
    fwhm, beta = rng.uniform(2, 5.5), rng.choice([2, 2.5, 3, 4.7, 30])
    count = int(n * n / fwhm**2 / np.exp(rng.uniform(np.log(3), np.log(300)))) + 5
    places = rng.uniform(0, n, (count, 2))
    if k % 5 == 0:
        places[::2] = rng.normal(n / 2, n / 7, places[::2].shape)
    peaks = rng.uniform(100, 2000) * rng.lognormal(0, rng.uniform(0.1, 0.8), count)
    if k % 2:
        peaks = np.minimum(rng.uniform(20, 80) * rng.random(count) ** -rng.uniform(0.7, 1.8), 5e4)
    points = np.histogram2d(*places.T, 2 * n, [[0, n]] * 2, weights=peaks)[0]
    (y, x), long = np.mgrid[-70:71, -70:71] / 2, rng.choice([1, 1, 1.15, 1.4])
    star = (1 + (y * y * long + x * x / long) * 4 * (2 ** (1 / beta) - 1) / fwhm**2) ** -beta
    light = signal.fftconvolve(points, star, "same").reshape(n, 2, n, 2).mean((1, 3)).clip(0)
    y, x = np.indices((n, n))
    for _ in range(rng.integers(3, 25) * (k % 3 == 0)):
        turned = (x + 1j * y - rng.uniform(0, n, 2) @ [1, 1j]) * np.exp(1j * rng.uniform(0, 3.2))
        radius = np.hypot(turned.real, turned.imag / rng.uniform(0.4, 1))
        galaxy = rng.lognormal(5, 1) * np.exp(-radius / fwhm / rng.lognormal(-0.2, 0.5))
        light += ndimage.gaussian_filter(galaxy, fwhm / 2.4)
    image = rng.poisson(light + 100 + rng.uniform(0, 0.6) * x).astype(float)
    return ndimage.shift(image, 0.4, order=1, mode="nearest") if k % 7 == 0 else image


def skies():
    yield from ((f"stars {k}", sky(k)) for k in range(100))
    for k in range(48):
        scene, size, most = (("crowd", 200, 1200), ("cluster", 160, 3000), ("well", 256, 500))[
            k % 3
        ]
        count = round(most / 30 ** (k // 3 / 15))
        yield (
            f"{scene} {count}",
            Spots(scene=scene, size=size, count=count, seed=k).record()[0].data,
        )
    field = hubble().data
    for y, x in np.ndindex(3, 3):
        yield "hubble", field[250 * y :, 300 * x :][:256, :256]
    yield "xdf", invprob.read(DATA / "sources/hst_xdf_f160w.fits").data


def cells():
    for case in chain(cases(PLANES), gaussian_cases(OTHER_PLANES)):
        yield case.name, case.image
    for name in ("fish_autofluorescent", "smfish_stack", "spotiflow_hybiss_2d"):
        image = np.reshape(invprob.read(DATA / f"sources/{name}.tif").data, (-1, 512, 512)).max(0)
        for y, x in np.ndindex(3, 3):
            yield name, image[128 * y :, 128 * x :][:256, :256]


def features_of(image):
    tile = Pixels.of(np.asarray(image, np.float32))
    noise = white_noise([tile.values], uniform=False)
    noise = noise.scaled(correlation([tile.values], noise))
    return features([tile], noise, (first_size([tile], noise) or Size(1.5, 0)).width, 0.0)


def report(names, kinds, rows):
    rows, kinds = np.array(rows), np.array(kinds)
    model = LogisticRegression(C=20, max_iter=1000).fit(rows, kinds)
    print(Features(*model.coef_[0].round(1).tolist()), model.intercept_.round(1))
    groups = [name.split(",")[0] for name in names]
    guessed = cross_val_predict(model, rows, kinds, groups=groups, cv=GroupKFold(8))
    for kind, label in enumerate(("skies", "cells")):
        wrong = [names[k] for k in np.flatnonzero((kinds == kind) & (guessed != kind))]
        print(f"Of {np.sum(kinds == kind)} {label}, each left out of the fit, wrong: {wrong}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = [
        (name, kind, row)
        for kind, images in enumerate((skies(), cells()))
        for name, image in images
        if (row := features_of(image))
    ]
    report(*zip(*found, strict=True))
