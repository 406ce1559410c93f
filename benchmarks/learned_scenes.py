"""What the learned regularizer is tried on: real specimens under simulated optics and noise, and
scenes that tempt it to invent. The training has seen none of these specimens."""

import warnings
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.signal import fftconvolve

import napari_invprob as invprob
from napari_invprob.arrays import binned
from napari_invprob.psf.base import Sampling

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
PIXEL, STEP, READ = 65, 200, 1.0
"""The sides of a voxel in nm, and the read noise in photons."""
CONFOCAL = {"name": "confocal", "na": 1.3, "wavelength": 520}
PLANES = {
    "neuron": ("deconvolution/rat_neuron.tif", ...),
    "nuclei": ("deconvolution/dna_mts_actin_3ch.tif", 0),
    "microtubules": ("deconvolution/dna_mts_actin_3ch.tif", 1),
    "actin": ("deconvolution/dna_mts_actin_3ch.tif", 2),
    "worm": ("deconvolution/celegans.tif", ...),
    "rhizome": ("unpaired/convallaria.tif", np.s_[300:700, 300:700]),
    "maize": ("unpaired/maize.tif", np.s_[120:520, 120:520]),
    "screen": ("unpaired/nuclei_screen.tif", np.s_[60:460, 150:550]),
    "membranes": ("unpaired/membranes.tif", np.s_[0, 90:, :]),
    "pollen": ("deconvolution/pollen.tif", 16),
}
VOLUMES = {
    "pollen": ("deconvolution/pollen.tif", np.s_[:, 40:200, 40:200]),
    "chromosomes": ("deconvolution/chromosomes.tif", ...),
    "nucleus": ("deconvolution/dna_confocal_widefield.tif", np.s_[5:41, 0]),
    "golgi": ("unpaired/golgi_fiji_info.tif", ...),
}
MOVIES = {
    "migration": ("unpaired/movie_migration.tif", np.s_[16:28], 1),
    "membranes": ("unpaired/movie_membranes.tif", ..., 2),
}


def specimen(file, part, bins=2):
    """Binned, which takes most of its own noise and blur, and with its darkest part near zero."""
    with warnings.catch_warnings(action="ignore"):
        image = binned(np.asarray(invprob.read(DATA / file).data, np.float32)[part], (bins, bins))
    return np.maximum(image - np.quantile(image, 0.01), 0)


def airy(fwhm):
    """The PSF of this width in pixels."""
    return {"name": "airy", "na": 1.0, "wavelength": round(fwhm * PIXEL / 0.514)}


def kernel(psf, shape):
    axes = "ZYX" if psf["name"] == "confocal" else "YX"
    sizes, steps = (
        dict(zip(axes[::-1], shape[::-1], strict=False)),
        {"Z": STEP, "Y": PIXEL, "X": PIXEL},
    )
    sampling = Sampling({a: sizes[a] for a in axes}, {a: steps[a] / 1000 for a in axes})
    return invprob.Recipe(job={"name": "deconvolve", "psf": psf}).job.psf.kernel(sampling)


def recorded(truth, psf, photons, seed=0):
    """The data and the truth, in photons. Both are cut after the blur."""
    blur = kernel(psf, truth.shape)
    cut = np.s_[..., 10:-10, 10:-10] if blur.ndim == 2 else np.s_[2:-2, 5:-5, 5:-5]
    blur = blur.reshape((1,) * (truth.ndim - blur.ndim) + blur.shape)
    wide = np.pad(truth, [(n // 2,) * 2 for n in blur.shape], "symmetric")
    mean = np.maximum(fftconvolve(wide, blur, "valid"), 0)[cut]
    scale, rng = photons / mean.max(), np.random.default_rng(seed)
    data = rng.poisson(scale * mean) + READ * rng.standard_normal(mean.shape)
    return np.float32(data), np.float32(scale * truth[cut])


def puncta_in_rows(spacing=6):
    """The scene, and the places of its puncta and of the gaps between them."""
    y, x = np.meshgrid(np.arange(20, 130, 14), np.arange(16, 130, spacing), indexing="ij")
    scene = np.zeros((148, 148))
    scene[y, x] = 1
    scene = ndimage.gaussian_filter(scene, 0.8)
    y, x = y[:, :-1] - 10, x[:, :-1] - 10
    return scene / scene.max() + 0.01, (y, x), (y, x + spacing // 2)


def filaments_with_gaps(gap=5):
    """The scene, and the places on its filaments and in the middles of their gaps."""
    y, x = np.meshgrid(np.arange(20, 130, 14), np.arange(30, 130, 30), indexing="ij")
    scene = np.zeros((148, 148))
    scene[y[:, 0]] = 1
    for k in range(gap):
        scene[y, x + k - gap // 2] = 0
    scene = ndimage.gaussian_filter(scene, 0.7)
    return scene / scene.max() + 0.01, (y - 10, x + 5), (y - 10, x - 10)


def siemens_star(spokes=24):
    y, x = np.mgrid[-74:74:592j, -74:74:592j]
    return binned(0.1 + (np.sin(spokes * np.arctan2(y, x)) > 0), (4, 4))


def handwriting():
    """A photograph of a page, which nothing in the training is like."""
    from skimage import data

    page = data.text().astype(float)[:, 100:300]
    return np.maximum(np.quantile(page, 0.9) - page, 0)


def flashes(frames=9):
    """A still specimen, with spots that last one frame; and where they are."""
    still = specimen(*PLANES["neuron"])[60:188, 60:188]
    movie, rng = np.repeat([still / still.max()], frames, axis=0), np.random.default_rng(1)
    spots = np.zeros_like(movie)
    y, x = (k.ravel() for k in np.mgrid[22:110:21, 22:110:21])
    spots[t := rng.integers(2, frames - 2, y.size), y, x] = 1
    spots = ndimage.gaussian_filter(spots, (0, 1.2, 1.2))
    return movie + 1.5 * spots / spots.max(), (t, y - 10, x - 10)


def fast_motion(speed=6, frames=7):
    """Two real specimens that slide over each other, so that no one flow follows both."""
    one, other = (specimen(*PLANES[name]) for name in ("neuron", "microtubules"))
    at = speed * np.arange(frames)
    return np.array(
        [
            one[60:180, 40 + k :][:, :120] / one.max() + other[k:][:120, 30:150] / other.max()
            for k in at
        ]
    )
