"""What tiles, the far light and the tolerance cost against a truth.

    python benchmarks/tiles.py rims far tolerance

The stacks are blurred by code that shares nothing with the product, and are cut from larger
specimens. The PSF is the nominal one, and each stack is calibrated once.
"""

import sys
import time
import warnings
from functools import cache
from unittest.mock import patch

import numpy as np
from stacks import MARGIN, calibrated, photographed, snr, specimen, vector_psf

import napari_invprob as invprob
from napari_invprob.engine.memory import InMemory
from napari_invprob.engine.plan import Plan
from napari_invprob.engine.run import Run
from napari_invprob.engine.tiling import Tiling
from napari_invprob.jobs.deconvolution import haze
from napari_invprob.steps import finished

VOXEL, SHAPE, TILE = (200, 90), (32, 160, 160), (32, 92, 92)
CASES = [
    (kind, name) for kind in ("wide-field", "confocal") for name in ("chromosomes", "filaments")
]


@cache
def experiment(kind, name):
    """A calibrated plan, and the truth."""
    psf, model = vector_psf((47, 127, 127), VOXEL), invprob.Widefield(na=1.4, wavelength=520)
    if kind == "confocal":  # With a closed pinhole.
        psf = psf[12:-12, 48:-48, 48:-48] * vector_psf((23, 31, 31), VOXEL, wavelength=484)
        model = invprob.Confocal(na=1.4, wavelength=520, pinhole=0.2)
    size = tuple(n + 2 * margin for n, margin in zip(SHAPE, MARGIN, strict=True))
    data, truth = photographed(specimen(name, size), psf / psf.sum(), margin=MARGIN)
    job = {"name": "deconvolve", "psf": model, "refine_psf": False}
    plan = Plan(calibrated(data, VOXEL), invprob.Recipe(job=job))
    finished(plan.calibrate(0))
    return plan, truth


def solved(plan, tiling=None, tol=1.0):
    """The result, and its iterations."""
    store = InMemory(plan)
    store.tiling = tiling
    finished((run := Run(store)).steps(tol=tol))
    return run.result().data, store.measures()["iterations"]


def step(image, whole, overlaps):
    """The most by which neighbouring rows or columns within the overlaps differ more in the image
    than in the whole result, as a ratio of root mean squares."""
    ratios = []
    for axis in (1, 2):
        own, usual = (
            np.sqrt(np.mean(np.diff(one, axis=axis) ** 2, axis=(0, 3 - axis)))
            for one in (image, whole)
        )
        ratios.append((own / usual)[overlaps].max())
    return max(ratios)


def rims():
    print("| microscope | specimen | whole, dB | rim | tiled, dB | step | cropped, step |")
    for case in CASES:
        plan, truth = experiment(*case)
        whole, rim = solved(plan)[0], plan.blend([0])["X"]
        middle = slice(SHAPE[2] // 2 - rim - 1, SHAPE[2] // 2 + rim)
        tilings = (Tiling(TILE, {"Y": rim, "X": rim}, blended) for blended in (True, False))
        tiled, cropped = (solved(plan, tiling)[0] for tiling in tilings)
        figures = f"{snr(whole, truth):.2f} | {rim} | {snr(tiled, truth):.2f}"
        steps = f"{step(tiled, whole, middle):.3f} | {step(cropped, whole, middle):.3f}"
        print(f"| {' | '.join(case)} | {figures} | {steps} |", flush=True)


def far():
    print("| specimen | iterations of the far light | dB | seconds |")
    for case in CASES[:2]:
        plan, truth = experiment(*case)
        for count in (100, 300):
            fresh, started = Plan(plan.source, plan.recipe), time.process_time()
            fresh.calibrations = plan.calibrations
            with patch.multiple(haze, _FEWEST=count, _MOST=count):
                score = snr(solved(fresh)[0], truth)
            seconds = time.process_time() - started
            print(f"| {case[1]} | {count} | {score:.2f} | {seconds:.1f} |", flush=True)


def tolerance():
    print("| microscope | specimen | times the tolerance | iterations | dB |")
    for case in CASES:
        plan, truth = experiment(*case)
        for factor in (0.5, 1, 2):
            image, count = solved(plan, tol=factor)
            print(f"| {' | '.join(case)} | {factor} | {count} | {snr(image, truth):.2f} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:]:
        globals()[part]()
