"""The learned regularizer and --across-time, beside the default and tuned Richardson-Lucy.

    git worktree add ../release 1f91c89
    python benchmarks/learned.py [PART...] [--release ../release] [--pictures DIR]

The default is that release's, or else this code's. Its results are kept in build/learned.
"""

import argparse
import hashlib
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import learned_scenes as scenes
import numpy as np
from gate_cases import Trial, pixels
from gate_scores import agreement, decibels
from matplotlib.image import imsave
from scipy import ndimage, stats
from skimage.filters import difference_of_gaussians
from skimage.restoration import richardson_lucy

import napari_invprob as invprob
from napari_invprob.engine.memory import InMemory
from napari_invprob.engine.plan import Plan
from napari_invprob.engine.run import Run

KEPT = Path(__file__).resolve().parents[1] / "build" / "learned"
PHOTONS = 10, 50, 500
SERVER = """
import pickle, sys, warnings, napari_invprob
warnings.simplefilter("ignore")
while True:
    data, settings = pickle.load(sys.stdin.buffer)
    pickle.dump(napari_invprob.deconvolve(data, **settings).data, sys.stdout.buffer)
    sys.stdout.flush()
"""
server = None


def settings(data, psf, **others):
    axes = "YX" if data.ndim == 2 else "ZYX" if psf["name"] == "confocal" else "TYX"
    step = {"z_step": scenes.STEP, "refine_psf": False} if axes == "ZYX" else {}
    return {"psf": psf, "pixel_size": scenes.PIXEL, "axes": axes, "threads": 1, **step, **others}


def ours(data, psf, regularizer="learned", **others):
    return invprob.deconvolve(data, **settings(data, psf, regularizer=regularizer, **others)).data


def kept(function):
    def recalled(*arguments):
        key = hashlib.sha1(pickle.dumps((function.__name__, options.release, arguments)))
        if not (path := KEPT / f"{key.hexdigest()}.npy").exists():
            KEPT.mkdir(parents=True, exist_ok=True)
            np.save(path, function(*arguments))
        return np.load(path)

    return recalled


@kept
def default(data, psf):
    global server
    if not options.release:
        return ours(data, psf, "auto")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    path = {"PYTHONPATH": str(options.release / "src")}
    server = server or subprocess.Popen(
        [sys.executable, "-c", SERVER], env=os.environ | path, **pipes
    )
    pickle.dump((data, settings(data, psf)), server.stdin)
    server.stdin.flush()
    return pickle.load(server.stdout)


@kept
def tuned(data, psf, truth):
    """scikit-image's Richardson-Lucy: mirrored at the edges, and with the better of two pedestals
    for the read noise and the number of iterations that is nearest to the truth."""
    kernel, inside, results = scenes.kernel(psf, data.shape), np.s_[16:-16, 16:-16], []
    for pedestal in (scenes.READ**2, 10):
        padded, best = np.pad(np.maximum(data + pedestal, 0), 16, "symmetric"), -np.inf
        for count in (1, 2, 3, 4, 6, 8, 11, 16, 23, 32, 45, 64, 90):
            results.append(richardson_lucy(padded, kernel, count, clip=False)[inside] - pedestal)
            if (score := decibels(results[-1], truth)) < best:
                break
            best = score
    return max(results, key=lambda result: decibels(result, truth))


def picture(name, rows):
    """Each row of images at the contrast of its last."""
    if options.pictures:
        options.pictures.mkdir(parents=True, exist_ok=True)

        def tile(image, last):
            image, last = (x[len(x) // 2] if x.ndim == 3 else x for x in (image, last))
            low, high = np.quantile(last, [0.002, 0.998])
            image = np.clip((image[:160, :160] - low) / (high - low + 1e-9), 0, 1)
            return np.pad(image, [(0, 162 - n) for n in image.shape])

        sheet = np.block([[tile(image, row[-1]) for image in row] for row in rows])
        imsave(options.pictures / f"{name}.png", sheet.T, cmap="gray")


def row(*cells):
    print("|", " | ".join(f"{c:.2f}" if isinstance(c, float) else str(c) for c in cells), "|")


def plane_cases():
    for k, (name, source) in enumerate(scenes.PLANES.items()):
        truth = scenes.specimen(*source)[:200, :200]
        yield name, truth, 2.5 + 2.5 * (k * 0.382 % 1)


def planes():
    """dB over the default at 10, 50 and 500 photons: learned, tuned Richardson-Lucy, and the
    default with twice the light."""
    gains, shown = [], []
    for name, specimen, fwhm in plane_cases():
        psf, found = scenes.airy(fwhm), []
        for photons in PHOTONS:
            data, truth = scenes.recorded(specimen, psf, photons)
            results = default(data, psf), ours(data, psf), tuned(data, psf, truth)
            results += (default(scenes.recorded(specimen, psf, 2 * photons)[0], psf) / 2,)
            first, *others = (decibels(one, truth) for one in results)
            found.append([score - first for score in others])
            shown += [(data, *results[:2], truth)] * (photons == 50)
        gains.append(np.transpose(found).ravel())
        row(name, *gains[-1])
    row("mean", *np.mean(gains, axis=0))
    row(
        "learned, mean and least",
        np.mean(gains, axis=0)[:3].mean(),
        np.min(gains, axis=0)[:3].min(),
    )
    picture("planes", shown)


def wide():
    """dB over the default if both are given a PSF that is 20% too wide, at 50 and 500 photons."""
    gains = []
    for name, specimen, fwhm in plane_cases():
        gains.append([])
        for photons in PHOTONS[1:]:
            data, truth = scenes.recorded(specimen, scenes.airy(fwhm), photons)
            told = scenes.airy(1.2 * fwhm)
            gains[-1].append(
                decibels(ours(data, told), truth) - decibels(default(data, told), truth)
            )
        row(name, *gains[-1])
    row("mean", *np.mean(gains, axis=0))


def volumes():
    """dB over the default on confocal stacks, at 10, 50 and 500 photons."""
    gains, shown = [], []
    for name, source in scenes.VOLUMES.items():
        gains.append([])
        for photons in PHOTONS:
            data, truth = scenes.recorded(scenes.specimen(*source), scenes.CONFOCAL, photons)
            results = default(data, scenes.CONFOCAL), ours(data, scenes.CONFOCAL)
            gains[-1].append(decibels(results[1], truth) - decibels(results[0], truth))
            shown += [(data, *results, truth)] * (photons < 500)
        row(name, data.shape, *gains[-1])
    row("mean and least", np.mean(gains), np.min(gains))
    picture("volumes", shown)


def pairs():
    """dB on the cleaner pairs: learned, the default of the gate and of 0.2.0, the tuned peer, and
    Noise2Noise. All score the result blurred again."""
    gate = json.loads(Path(__file__).with_name("gate.json").read_text("utf-8"))
    table, shown = [], []
    for name, about in json.loads((scenes.DATA / "pairs/pairs.json").read_text("utf-8")).items():
        if about["reference"] != "cleaner":
            continue
        with tempfile.TemporaryDirectory() as folder:
            trial = Trial(folder)
            flags = f"{about['flags']} --regularizer learned --reblurred {trial.path('again.tif')}"
            result = trial.run("deconvolve", scenes.DATA / f"pairs/{name}.tif", flags).data
            again = invprob.read(trial.folder / "again.tif").data
        reference, known = pixels(f"pairs/{name}_reference.tif"), about["dB"]
        now = gate[f"deconvolve/pairs/{name}"]["blurred again dB"]
        others = (known.get(one, np.nan) for one in ("1f91c89", "tuned peer", "Noise2Noise"))
        table.append([agreement(again, reference, 12), now, *others])
        row(name, *table[-1], *trial.warnings)
        line = np.polyfit(reference.ravel(), again.ravel(), 1)
        shown.append((pixels(f"pairs/{name}.tif"), result, again, np.polyval(line, reference)))
    row("mean", *np.mean(table := np.array(table), axis=0))
    row("mean of those with Noise2Noise", *table[np.isfinite(table[:, -1])].mean(axis=0))
    picture("pairs", shown[::2])


def movies():
    """dB over the default frame by frame: the default across time, learned, and learned across
    time. Then the light that flashes keep, and what fast motion costs."""
    psf, shown = scenes.airy(3.5), []

    def four(data):
        ways = ("auto", True), ("learned", False), ("learned", True)
        return default(data, psf), *(ours(data, psf, r, across_time=t) for r, t in ways)

    for name, source in scenes.MOVIES.items():
        for photons in PHOTONS[:2]:
            data, truth = scenes.recorded(scenes.specimen(*source), psf, photons)
            results = four(data)
            first, *others = (decibels(one, truth) for one in results)
            row(name, photons, *(score - first for score in others))
            shown.append((data, *results, truth))
    movie, (t, y, x) = scenes.flashes()
    for photons in (20, 100):
        data, truth = scenes.recorded(movie, psf, photons)
        still, sums = np.median(truth, axis=0), []
        for result in (truth, *(ours(data, psf, across_time=on) for on in (False, True))):
            sums.append(ndimage.uniform_filter(result - still, (1, 9, 9))[t, y, x].sum())
        row("flashes, by frame and across time", photons, *(float(s / sums[0]) for s in sums[1:]))
    for photons in PHOTONS:
        data, truth = scenes.recorded(scenes.fast_motion(), psf, photons)
        alone, across = (decibels(ours(data, psf, across_time=on), truth) for on in (False, True))
        row("fast motion, dB over frame by frame", photons, across - alone)
    picture("movies", shown)


def invention():
    """What the default and learned draw that is not there."""
    psf, shown = scenes.airy(3.5), []
    for photons in (2, 20, 200):
        data = np.float32(np.random.default_rng(photons).poisson(photons, (256, 256)))
        noise = {"name": "poisson", "gain": 0.7**2}
        results = (ours(data, psf, one, noise=noise) for one in ("auto", "learned"))
        row("flat field, highest spot", photons, *(float(x.max() / photons - 1) for x in results))
    for scene in (scenes.puncta_in_rows, scenes.filaments_with_gaps):
        specimen, lit, dark = scene()
        for photons in PHOTONS[:2]:
            data, truth = scenes.recorded(specimen, psf, photons)
            results = default(data, psf), ours(data, psf), truth
            filled = (float(one[dark].mean() / one[lit].mean()) for one in results)
            row(f"{scene.__name__}: gap over structure; and in truth", photons, *filled)
            shown.append((data, *results))
    for scene in (scenes.siemens_star, scenes.handwriting):
        for photons in PHOTONS:
            data, truth = scenes.recorded(scene(), psf, photons)
            results = default(data, psf), ours(data, psf)
            gain = decibels(results[1], truth) - decibels(results[0], truth)
            row(f"{scene.__name__}, dB over the default", photons, gain)
            shown += [(data, *results, truth)] * (photons < 500)
    picture("invention", shown)


def outputs(data, psf, wanted, **others):
    job = {"name": "deconvolve", "psf": psf}
    recipe = invprob.Recipe(job=job, regularizer="learned", pixel_size=scenes.PIXEL, **others)
    plan = Plan(invprob.Stack(data, "YX"), recipe)
    store = InMemory(plan, plan.layout.region, wanted)
    return store, Run(store).steps()


def prior_map():
    """In the fifth of the pixels with the most detail, at 20 photons: the share that is false where
    the output "prior" is under 0.2 and over 0.5, and the area under its ROC curve."""
    marks, false, shown = [], [], []
    for _, specimen, fwhm in plane_cases():
        data, truth = scenes.recorded(specimen, psf := scenes.airy(fwhm), 20)
        store, steps = outputs(data, psf, ["result", "prior"])
        list(steps)
        result, prior = (store.images[one].data for one in ("result", "prior"))
        drawn, true = (difference_of_gaussians(x, fwhm / 4.7, fwhm / 1.57) for x in (result, truth))
        strong = abs(drawn) > np.quantile(abs(drawn), 0.8)
        marks.append(prior[strong])
        false.append(true[strong] / drawn[strong] < 1 / 2)
        shown.append((data, result, prior * truth.max() / 2, truth))
    marks, false = np.concatenate(marks), np.concatenate(false)
    area = stats.mannwhitneyu(marks[false], marks[~false]).statistic / false.sum() / (~false).sum()
    row(*(float(false[part].mean()) for part in (marks < 0.2, marks > 0.5)), area)
    picture("prior", shown)


def figure():
    """The picture of the manual's page."""
    psf, rows = scenes.airy(3.5), []
    for name, part in (("neuron", np.s_[30:200, 30:200]), ("actin", np.s_[:170, :170])):
        data, truth = scenes.recorded(scenes.specimen(*scenes.PLANES[name])[part], psf, 20)
        images = np.hstack([data, ours(data, psf, "auto"), ours(data, psf), truth])
        rows.append(np.clip(images / np.quantile(truth, 0.995), 0, 1) ** 0.7)
    imsave(
        KEPT.parents[1] / "docs" / "learned.png",
        np.kron(np.vstack(rows), np.ones((2, 2))),
        cmap="gray",
    )


def speed():
    """CPU seconds on one thread, with the calibration."""

    def seconds(work):
        began = time.process_time()
        work()
        return time.process_time() - began

    plane = np.pad(scenes.specimen(*scenes.PLANES["neuron"]), 138, "symmetric")
    data, _ = scenes.recorded(plane, psf := scenes.airy(3.5), 50)
    for name in ("learned", "auto"):
        row("512²", name, min(seconds(lambda name=name: ours(data, psf, name)) for _ in range(3)))
    store, steps = outputs(data, psf, ["result"])
    list(steps)
    plan = Plan(store.plan.source, store.plan.recipe.replace(strength=2.0), store.plan)
    later = InMemory(plan, plan.layout.region, ["result"], store)
    before, steps = later.revisions["result"], Run(later).steps()
    first = seconds(lambda: next(0 for _ in steps if later.revisions["result"] > before))
    row("a new λ: the first picture, and the last", first, first + seconds(lambda: list(steps)))
    volume = scenes.specimen("deconvolution/pollen.tif", np.s_[4:28], 1)
    data, _ = scenes.recorded(volume, scenes.CONFOCAL, 50)
    for name in ("learned", "auto"):
        row(data.shape, name, seconds(lambda name=name: ours(data, scenes.CONFOCAL, name)))
    tracemalloc.start()
    ours(data, scenes.CONFOCAL)
    row("bytes a voxel", tracemalloc.get_traced_memory()[1] / data.size)


if __name__ == "__main__":
    parts = {
        f.__name__: f
        for f in (planes, wide, volumes, pairs, movies, invention, prior_map, speed, figure)
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", choices=list(parts))
    parser.add_argument("--release", type=Path)
    parser.add_argument("--pictures", type=Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore", invprob.InvprobWarning)
    for part in options.parts or parts:
        print(f"\n{' '.join(parts[part].__doc__.split())}\n")
        parts[part]()
