"""Spots in cells beside big-fish and a Laplacian of Gaussian that is tuned against the truth."""

import resource
import sys
import time
import warnings
from itertools import islice
from pathlib import Path

import numpy as np
from bigfish import detection
from scipy import ndimage
from spots_on_cells import (
    DATA,
    OTHER_PLANES,
    PLANES,
    VOLUMES,
    cases,
    gaussian_cases,
    hits,
    tuned_laplacian,
)

import napari_invprob as invprob
from napari_invprob.jobs.sources.wells import find_well
from napari_invprob.metrics.matching import pairs
from napari_invprob.simulate.spots import Spots

WITHIN = 2.5


def ours(image):
    axes = "ZYX"[-image.ndim :]
    found = invprob.find_sources(image, volume=True, axes=axes, threads=1)
    return np.column_stack([found[f"{axis.lower()} [px]"] for axis in axes])


def big_fish(image, sigmas):
    """It chooses its own threshold, and is told the width of the spots."""
    image = image.astype(np.float64) if image.dtype.kind == "f" else image
    return detection.detect_spots(image, log_kernel_size=sigmas, minimum_distance=sigmas)


def f1(places, truth, within):
    return 2 * hits(places, truth, within).sum() / (len(places) + len(truth))


def read(name):
    return np.asarray(invprob.read(DATA / "sources" / name).data)


def timed(work, *arguments):
    """The result, and the least of three processor times."""
    times = []
    for _ in range(3):
        start, result = time.process_time(), work(*arguments)
        times.append(time.process_time() - start)
    return result, min(times)


def real():
    """It also draws the overlays of docs/benchmarks/spots.png."""
    from matplotlib.figure import Figure

    stack, figure = read("smfish_stack.tif"), Figure(figsize=(12, 8.4), layout="constrained")
    images = {
        "fish_autofluorescent": (read("fish_autofluorescent.tif"), 1.5, (150, 190)),
        "smfish_stack, projection": (stack.max(axis=0), 1.2, (250, 170)),
        "smfish_stack, 3-D, planes 2 and 3": (stack, 1.2, (250, 170)),
        "spotiflow_hybiss_2d": (read("spotiflow_hybiss_2d.tif"), 1.5, None),
    }
    columns = iter(figure.subplots(2, 3).T)
    for name, (image, sigma, corner) in images.items():
        (own, seconds), (peer, others) = timed(ours, image), timed(big_fish, image, sigma)
        print(f"| {name} | {len(own)} | {len(peer)} | {seconds:.2f} s | {others:.2f} s |")
        if name.startswith("fish"):
            truth = np.loadtxt(DATA / f"sources/{name}_truth.csv", delimiter=",", skiprows=1)
            truth, narrow = truth[:, ::-1], [big_fish(image, s) for s in (0.75, 1.0, 1.25)]
            print("F1", f1(own, truth, 3), "big-fish", [f1(p, truth, 3) for p in (*narrow, peer)])
            print("Laplacian", tuned_laplacian(image, truth, (1.5, 1.5), 3))
        if corner:
            if image.ndim == 3:
                image, own, peer = (
                    image[2:4].max(0),
                    *(p[abs(p[:, 0] - 2.5) < 1] for p in (own, peer)),
                )
            x, y = corner
            limits = np.quantile(image[y : y + 130, x : x + 130], [0.02, 0.998])
            for axes, places, who in zip(next(columns), (own, peer), ("", "big-fish"), strict=True):
                axes.imshow(image, "gray", vmin=limits[0], vmax=limits[1])
                axes.scatter(*places.T[:-3:-1], s=110, fc="none", ec="#00e5ff", lw=0.6)
                axes.set(xlim=(x, x + 129), ylim=(y + 129, y), title=who or name)
                axes.axis("off")
    figure.savefig(Path(__file__).resolve().parents[1] / "docs/benchmarks/spots.png", dpi=80)


def marked():
    """F1 within 3 px, in y and x. big-fish gets the best of four widths."""
    for file in sorted(DATA.glob("sources/*_truth.csv")):
        if (name := file.name.removesuffix("_truth.csv")) == "m2_half":
            continue
        truth, data = np.loadtxt(file, delimiter=",", skiprows=1)[:, [1, 0]], read(f"{name}.tif")
        for image in (data.max(axis=0), data) if data.ndim == 3 else (data,):
            own = f1(ours(image)[:, -2:], truth, 3)
            peer = max(f1(big_fish(image, s)[:, -2:], truth, 3) for s in (0.75, 1.0, 1.25, 1.5))
            tuned = tuned_laplacian(image, truth, (1.5,) * image.ndim, 3)
            print(f"| {name}, {image.ndim}-D | {own:.3f} | {peer:.3f} | {tuned:.3f} |", flush=True)


def wells():
    """It also draws docs/sources-well.png. The peers get the inverted grey image, and only their
    rows on the membrane count."""
    from matplotlib.figure import Figure

    for seed, count in ((11, 60), (12, 300), (13, 700)):
        photo, truth = Spots(scene="elispot", count=count, seed=seed).record()
        found, grey = invprob.find_sources(photo, threads=1), -photo.data.mean(axis=-1)
        inside = find_well(grey).holds({"Y": slice(512), "X": slice(512)})
        grey = grey[*ndimage.distance_transform_edt(~inside, None, False, True)] + 255
        peer = big_fish(grey, 1.5)
        scores = (
            f1(found.positions, truth.positions, 2),
            f1(peer[inside[*peer.T]], truth.positions, 2),
        )
        tuned = tuned_laplacian(grey, truth.positions, (1.8, 1.8), 2)
        print(f"| {count} | {scores[0]:.3f} | {scores[1]:.3f} | {tuned:.3f} |", flush=True)
        if count == 300:
            axes = (figure := Figure(figsize=(6, 6))).add_axes((0, 0, 1, 1))
            axes.imshow(photo.data)
            axes.scatter(
                found["x"], found["y"], (3.6 * found["size"] + 3) ** 2, "none", ec="c", lw=0.7
            )
            axes.axis("off")
            figure.savefig(Path(__file__).resolve().parents[1] / "docs/sources-well.png", dpi=85)


def cores():
    """The time of a stack on one thread and on all."""
    image, times = np.tile(read("smfish_stack.tif"), (4, 2, 2)), []
    ours(image[:6, :64, :64])
    for threads in (1, None):
        start = time.perf_counter(), time.process_time()
        invprob.find_sources(image, volume=True, axes="ZYX", threads=threads)
        times.append((time.perf_counter() - start[0], time.process_time() - start[1]))
    print("24 × 1024², seconds and CPU seconds on one thread and on all:", np.round(times, 1))


def simulated(label, some):
    scores, controls = {}, []
    for name, image, truth, sigmas in some:
        found = ours(image), big_fish(image, sigmas)
        if not len(truth):
            controls.append((name.split(",")[0], *map(len, found)))
            continue
        row = [f1(places, truth, WITHIN) for places in found]
        row.append(tuned_laplacian(image, truth, sigmas, WITHIN))
        for kind in ("all", *name.split(", ")[1:]):
            scores.setdefault(kind, []).append(row)
    for kind, rows in scores.items():
        means, medians = np.mean(rows, axis=0).round(3), np.median(rows, axis=0).round(3)
        print(f"| {label}, {kind} | {len(rows)} | mean {means} | median {medians} |")
    print("With no spots added:", controls, flush=True)


def planes():
    simulated("2-D", cases(PLANES, seed=1))
    simulated("2-D Gaussian", gaussian_cases(OTHER_PLANES, seed=1))


def some():
    """Every fifth case of `planes` and `volumes`, with other spots."""
    simulated("2-D", islice(cases(PLANES, seed=3), 1, None, 5))
    simulated("2-D Gaussian", islice(gaussian_cases(OTHER_PLANES, seed=3), 1, None, 5))
    simulated("3-D", islice(cases(VOLUMES, seed=3), 1, None, 5))


def volumes():
    simulated("3-D", cases(VOLUMES, seed=1))


def flux():
    """Isolated Moffat stars, of which the brighter half is scored."""
    for seed in (11, 12, 13):
        image, truth = Spots(scene="cluster", size=384, count=200, seed=seed).record()
        found = invprob.find_sources(image)
        i, j = pairs(found.positions, truth.positions, 1)
        bright = truth["flux"][j] > np.median(truth["flux"])
        print(
            f"flux over the truth: {np.median((found['flux'][i] / truth['flux'][j])[bright]):.3f}"
        )


def memory():
    """Run it by itself, as it reads the peak of the whole process."""
    image, start = np.tile(read("smfish_stack.tif"), (5, 2, 2)), time.process_time()
    count, seconds = len(ours(image)), time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"30 × 1024²: {count} spots, {peak:.2f} GB at most, {seconds:.0f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("real", "marked", "wells", "planes", "volumes", "flux"):
        globals()[part]()
