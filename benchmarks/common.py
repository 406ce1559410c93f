"""What the benchmarks share: the public images, the paper's experiment, and timing."""

import time
from collections import deque
from pathlib import Path

import numpy as np
from scipy.signal import fftconvolve

import napari_invprob as invprob
from napari_invprob.engine.plan import Plan
from napari_invprob.jobs.imaging.reconstruction import criterion_for
from napari_invprob.psf.base import Sampling

DATA = Path(__file__).resolve().parents[2] / "shared" / "data" / "deconvolution"
PIXEL_UM = {"Y": 0.0645, "X": 0.0645}
MARGIN = 26


def real_images():
    """Fluorescence images that serve as truth, each from 0 to 1."""
    three = invprob.read(DATA / "dna_mts_actin_3ch.tif").data
    images = {
        "neuron": invprob.read(DATA / "rat_neuron.tif").data,
        "nuclei": three[0],
        "microtubules": three[1],
        "actin": three[2],
        "pollen": invprob.read(DATA / "pollen.tif").data.max(axis=0),
        "worm": invprob.read(DATA / "celegans.tif").data,
    }
    return {k: ((v - v.min()) / np.ptp(v)).astype(np.float32) for k, v in images.items()}


def airy(wavelength=542):
    return invprob.Airy(na=1.4, wavelength=wavelength)


def kernel_of(psf, shape):
    return psf.kernel(Sampling(dict(zip("YX", shape, strict=True)), PIXEL_UM))


def experiment(image, psf, snr=10, noise="gaussian", seed=0, margin=MARGIN):
    """Section 5.1 of the paper: blur, keep the middle, add noise. Gives the data and the truth."""
    middle = tuple(slice(margin, n - margin) for n in image.shape)
    clean = np.maximum(fftconvolve(image, kernel_of(psf, image.shape), "same")[middle], 0)
    variance, rng = np.mean(clean**2) * 10 ** (-snr / 10), np.random.default_rng(seed)
    if noise == "gaussian":
        data = clean + variance**0.5 * rng.standard_normal(clean.shape)
    else:
        gain = variance / clean.mean()
        data = gain * rng.poisson(clean / gain)
    return invprob.Stack(data.astype(np.float32), "YX", PIXEL_UM), image[middle]


def recipe_for(psf, **settings):
    return invprob.Recipe(job={"name": "deconvolve", "psf": psf}, **settings)


def snr(image, truth):
    return 20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(image - truth))


def exhaust(steps):
    deque(steps, maxlen=0)


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def fastest(contenders, rounds=5):
    """The least time of each. They take turns, so that a busy machine slows them all alike."""
    times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, work in contenders.items():
            times[name].append(seconds(work))
    return {name: min(values) for name, values in times.items()}


def problem_of(stack, recipe, data=None, channel=0):
    """The problem that a run would solve for `data`, which are one image of the stack."""
    plan = Plan(stack, recipe)
    criterion = criterion_for(plan.job, sampler := plan.sampler(channel), plan.recipe)
    sample = criterion.sample(sampler, np.asarray(stack if data is None else data), {})
    return criterion.problem(sample, criterion.channel(sampler), plan.recipe.regularizer)
