"""Test data, made without the project's own operators."""

import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from scipy import ndimage, special

import napari_invprob as invprob
from napari_invprob.engine.plan import Plan
from napari_invprob.jobs.imaging.reconstruction import criterion_for


def random(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def dense(function, shape):
    """The matrix of a linear function."""
    basis = np.eye(int(np.prod(shape)))
    return np.stack([np.ravel(function(column.reshape(shape))) for column in basis], axis=1)


def gaussian(shape, sigma=1.5, centre=None):
    centre = [n // 2 for n in shape] if centre is None else centre
    grids = np.meshgrid(
        *(np.arange(n) - c for n, c in zip(shape, centre, strict=True)), indexing="ij"
    )
    kernel = np.exp(-sum(g**2 for g in grids) / (2 * sigma**2))
    return kernel / kernel.sum()


PSF = gaussian((13, 13))


def scene(shape=(64, 64), seed=0):
    """Spots and blobs, from 10 to 1000."""
    rng = np.random.default_rng(seed)
    spots = ndimage.gaussian_filter((rng.random(shape) < 0.01) * 1.0, 1.0)
    blobs = ndimage.gaussian_filter(rng.standard_normal(shape), 4) > 0
    image = spots / spots.max() + 0.3 * ndimage.gaussian_filter(blobs * 1.0, 0.7)
    return 10 + 990 * image / image.max()


def observed(truth, sigma=10.0, seed=1):
    blurred = ndimage.gaussian_filter(truth, 1.5, axes=(-2, -1))
    return (blurred + sigma * random(truth.shape, seed)).astype(np.float32)


def snr(image, truth):
    return 20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(np.asarray(image) - truth))


def recipe(psf=PSF, boundary="unknown", **settings):
    return invprob.Recipe(job={"name": "deconvolve", "psf": psf, "boundary": boundary}, **settings)


def finish(steps):
    """Run a generator to its end, and give what it returns."""
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value


@contextmanager
def cluster(folder, workers=2):
    """A scheduler and its workers, as processes on loopback. It gives the address and the
    workers."""
    dask, file = [sys.executable, "-m", "dask"], Path(folder) / "scheduler.json"
    shared = ["--host", "127.0.0.1", "--scheduler-file", str(file), "--no-dashboard"]
    commands = [["scheduler", "--port", "0", "--dashboard-address", "127.0.0.1:0"]]
    commands += [["worker", "--nthreads", "1", "--no-nanny", "--memory-limit", "0"]] * workers
    processes = [
        subprocess.Popen([*dask, *c, *shared], stderr=subprocess.DEVNULL, cwd=folder)
        for c in commands
    ]
    try:
        import distributed

        with distributed.Client(scheduler_file=str(file), timeout=60) as client:
            client.wait_for_workers(workers, timeout=60)
            address = client.scheduler.address
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()
        file.unlink(missing_ok=True)


class Lazy:
    """An array that counts the samples that are read from it."""

    def __init__(self, data):
        self._data, self.shape, self.dtype, self.read = data, data.shape, data.dtype, 0
        self.ndim, self.size = data.ndim, data.size

    def __getitem__(self, index):
        self.read += self._data[index].size
        return self._data[index]


def spots(positions, photons=2000, shape=(40, 48), sigma=1.2, background=20, seed=0):
    """A frame of photon counts. Positions are y and x in pixels, from the corner of the first."""
    light = np.zeros(shape) + background
    for (y, x), n in zip(positions, np.broadcast_to(photons, len(positions)), strict=True):
        down, across = (
            np.diff(special.ndtr((np.arange(size + 1) - at) / sigma))
            for size, at in zip(shape, (y, x), strict=True)
        )
        light += n * np.outer(down, across)
    return np.random.default_rng(seed).poisson(light).astype(np.float32)


FWHM = 282.6
"""Of `spots`, with pixels of 100 nm."""


def table(frames, positions_nm, **more):
    y, x = np.reshape(positions_nm, (-1, 2)).T
    return invprob.Points({"frame": frames, "x [nm]": x, "y [nm]": y, **more})


def blinking_table(count, seed=0, structure="tubes", frames=1000, noise=(12, 12, 30)):
    """Molecules in 3-D that stay on for 2.5 frames on average, on tubes or anywhere in 4 µm."""
    rng, corner = np.random.default_rng(seed), np.array([[0, 0, -300], [4000, 4000, 300]])
    places = rng.uniform(*corner, (count, 3))
    if structure == "tubes":
        start, end = rng.uniform(*corner, (2, 10, 3))[:, rng.integers(10, size=count)]
        places = start + rng.random((count, 1)) * (end - start) + rng.normal(0, 10, (count, 3))
    on = rng.geometric(0.4, count)
    first = np.repeat(rng.integers(1, frames + 1, count) + on - on.cumsum(), on)
    seen = np.repeat(places, on, axis=0) + rng.normal(0, noise, (on.sum(), 3))
    points = table(first + np.arange(on.sum()), seen[:, :2], **{"z [nm]": seen[:, 2]})
    return points.select(points["frame"] <= frames)


def drifted(points, scale=1.0):
    t = (points["frame"] - 1) / 1000
    shifts = {"y [nm]": 250 * t, "x [nm]": 50 * np.sin(5 * t) - 120 * t, "z [nm]": 100 * t**2}
    moved = {name: points[name] + scale * shifts[name] for name in shifts.keys() & points.columns}
    return points.replace(columns={**points.columns, **moved})


def problem_of(stack, recipe, data=None, channel=0):
    """The problem that a run would solve for `data`, which are one image of the stack."""
    plan = Plan(stack, recipe)
    criterion = criterion_for(plan.job, sampler := plan.sampler(channel), plan.recipe)
    sample = criterion.sample(sampler, np.asarray(stack if data is None else data), {})
    return criterion.problem(sample, criterion.channel(sampler), plan.recipe.regularizer)
