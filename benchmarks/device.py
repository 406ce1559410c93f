"""A device against the processor: whether their results agree, and which is faster.

    python benchmarks/device.py --device cuda [--side 512] [--cases REGEX] [--memory 2GB]

The data are made here, so it needs no files. Each case is a whole run with its calibration, after
a small one that compiles the kernels and wakes the device. The exit status is 1 if a case fails,
or if it agrees to less than 30 dB and is also 0.2 dB further from the truth.
"""

import argparse
import re
import sys
import time
import traceback
import warnings

import numpy as np
from scipy.signal import fftconvolve

import napari_invprob as invprob
from napari_invprob import devices
from napari_invprob.operators import DFT
from napari_invprob.psf.base import Sampling
from napari_invprob.simulate.phantoms import cell

VOXEL = {"Z": 0.25, "Y": 0.1, "X": 0.1}
WIDE, CONFOCAL = (kind(na=1.4, wavelength=520) for kind in (invprob.Widefield, invprob.Confocal))


def blurred(psf, shape, actual=None, **settings):
    """A recipe, its data, and the truth."""
    axes = "ZYX"[-len(shape) :]
    sizes = {axis: min(n, 64) for axis, n in zip(axes, shape, strict=True)}
    truth = cell(shape)
    clean = np.maximum(
        fftconvolve(truth, (actual or psf).kernel(Sampling(sizes, VOXEL)), "same"), 0
    )
    scale = 500 / clean.max()
    data = np.random.default_rng(0).poisson(scale * clean).astype(np.float32)
    job = {"name": "deconvolve", "psf": psf, "refine_psf": actual is not None}
    stack = invprob.Stack(data, axes, {axis: VOXEL[axis] for axis in axes})
    return invprob.Recipe(job=job, **settings), stack, scale * truth


def undersampled(side):
    rng, truth = np.random.default_rng(0), cell((side, side))
    rows = (rng.random(side) < 0.3) | (abs(np.arange(side) - side // 2) < side // 16)
    kspace = DFT(truth.shape)(truth) + 0.005 * rng.standard_normal(truth.shape)
    recipe = invprob.Recipe(job="compressive", regularizer="tv")
    return recipe, (kspace * rows[:, None]).astype(np.complex64), truth


def volume(side):
    return min(side // 2, 40), side, side


CASES = {
    "image, Hessian": lambda n: blurred(WIDE, (4 * n, 4 * n)),
    "image, total variation": lambda n: blurred(WIDE, (4 * n, 4 * n), regularizer="tv"),
    "confocal stack": lambda n: blurred(CONFOCAL, volume(n)),
    "confocal stack, Richardson-Lucy": lambda n: blurred(
        CONFOCAL, volume(n), solver="richardson-lucy"
    ),
    "wide-field stack": lambda n: blurred(WIDE, volume(n)),
    "wide-field stack, fitted PSF": lambda n: blurred(
        WIDE, volume(n), WIDE.replace(aberrations="spherical=40")
    ),
    "undersampled k-space": undersampled,
}


def decibels(image, reference):
    error = np.linalg.norm(image - reference)
    return 20 * np.log10(np.linalg.norm(reference) / max(error, 1e-30))


def timed(recipe, data, **resources):
    started = time.perf_counter()
    return invprob.run(recipe, data, **resources), time.perf_counter() - started


def compared(name, device, side, memory):
    """Print the case's row, and say whether it passes."""
    recipe, data, _ = CASES[name](24)
    if "fitted" not in name:  # A fit takes as long for a small stack.
        for where in (None, device):
            invprob.run(recipe, data, device=where)
    recipe, data, truth = CASES[name](side)
    (usual, usual_s), (own, own_s) = (
        timed(recipe, data, device=where, memory=memory) for where in (None, device)
    )
    agreement = decibels(own.data, usual.data)
    scores = [decibels(abs(one.data), truth) for one in (usual, own)]
    passed = bool(agreement >= 30 or scores[1] > scores[0] - 0.2)
    smaller = any(one["code"] == "smaller-tiles" for one in own.metadata["findings"])
    print(
        f"| {name} | {' × '.join(map(str, truth.shape))} | {agreement:.0f} | {scores[0]:.2f}"
        f" | {scores[1]:.2f} | {usual_s:.1f} | {own_s:.1f} | {usual_s / own_s:.1f}"
        f" | {'agrees' if passed else 'DIFFERS'}{', in smaller tiles' * smaller} |",
        flush=True,
    )
    return passed


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="cuda", help="As in cuda, mps, torch:cuda or cupy:0.")
    parser.add_argument("--side", type=int, default=512, help="Of the stacks, in pixels.")
    parser.add_argument("--cases", default="", help="Only those whose names match.")
    parser.add_argument("--memory", help="A budget that forces tiles, as in 1GB.")
    given = parser.parse_args()
    warnings.simplefilter("ignore", invprob.InvprobWarning)
    try:
        with devices.device(given.device):
            if (memory := devices.memory()) < np.inf:
                print(f"{given.device}: {memory / 1e9:.1f} GB to plan on")
    except invprob.InputError as error:
        parser.exit(2, f"{error}\n")
    print(
        "| case | size | agreement, dB | processor against the truth, dB | device, dB"
        " | processor, s | device, s | times as fast | |"
    )
    failed = 0
    for name in filter(re.compile(given.cases).search, CASES):
        try:
            failed += not compared(name, given.device, given.side, given.memory)
        except Exception:
            failed += 1
            print(f"| {name} | FAILED |\n{traceback.format_exc()}", flush=True)
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
