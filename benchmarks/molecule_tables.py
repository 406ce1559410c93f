"""Drift and precision from tables of molecules, beside Picasso's. It needs `picassosr`.

Each of Picasso's methods runs at several numbers of segments, and its best counts. Ours has 10.
"""

import contextlib
import io
import time

import numpy as np
import pandas as pd
from picasso import aim, postprocess

import napari_invprob as invprob
from napari_invprob.errors import findings_to
from napari_invprob.localizations.precision import nena

FRAMES, PIXELS, PIXEL_NM, SIGMA = 2000, 64, 100.0, 12.0
INFO = [{"Frames": FRAMES, "Height": PIXELS, "Width": PIXELS, "Pixelsize": PIXEL_NM}]
SEEDS = range(3)


def sites(structure, count, rng):
    low, high = 500, PIXELS * PIXEL_NM - 500
    if structure == "no structure":
        return rng.uniform(-500, high + 1000, (count, 2))
    if structure == "tubes":
        start, end = rng.uniform(low, high, (2, 12, 2))[:, rng.integers(12, size=count)]
        return start + rng.random((count, 1)) * (end - start) + rng.normal(0, 10, (count, 2))
    number, width = {"clusters": (150, 30), "diffuse": (15, 200)}[structure]
    centres = rng.uniform(low, high, (number, 2))
    return centres[rng.integers(number, size=count)] + rng.normal(0, width, (count, 2))


def movie(structure, count, seed):
    """A table whose molecules stay on for 2.5 frames and drift by 300 nm, and that drift."""
    rng = np.random.default_rng(seed)
    on = rng.geometric(0.4, count)
    frames = np.repeat(rng.integers(1, FRAMES, count) + on - on.cumsum(), on) + np.arange(on.sum())
    t = frames[:, None] / FRAMES
    drift = t * [250, -120] + np.sin(5 * t) * [0, 50]
    places = np.repeat(sites(structure, count, rng), on, axis=0) + drift
    places += rng.normal(0, SIGMA, places.shape)
    seen = (frames <= FRAMES) & ((places > 0) & (places < PIXELS * PIXEL_NM)).all(axis=1)
    rows = np.flatnonzero(seen)[np.argsort(frames[seen], kind="stable")]
    columns = {"frame": frames[rows], "y [nm]": places[rows, 0], "x [nm]": places[rows, 1]}
    return invprob.Points(columns, PIXEL_NM, (FRAMES, PIXELS, PIXELS)), drift[rows]


def for_picasso(points):
    y, x = (points.positions / PIXEL_NM).astype("f4").T
    widths = dict.fromkeys(("lpx", "lpy"), np.float32(SIGMA / PIXEL_NM))
    return pd.DataFrame({"frame": (points["frame"] - 1).astype("u4"), "x": x, "y": y, **widths})


def quiet(_):
    pass


def ours(points, segments):
    with findings_to(quiet):
        corrected = invprob.Processing(drift_segments=segments).apply(points)
    return points.positions - corrected.positions


def rcc(points, segments):
    path, _ = postprocess.undrift(
        for_picasso(points), INFO, FRAMES // segments, False, quiet, quiet
    )
    return PIXEL_NM * path[["y", "x"]].to_numpy()[points["frame"] - 1]


def by_aim(points, segments):
    path = aim.aim(for_picasso(points), INFO, FRAMES // segments, 20 / PIXEL_NM, 60 / PIXEL_NM)[2]
    return PIXEL_NM * path[["y", "x"]].to_numpy()[points["frame"] - 1]


def error_and_time(method, movies, segments):
    start, errors = time.process_time(), []
    for points, drift in movies:
        try:
            with contextlib.redirect_stderr(io.StringIO()):
                errors.append((method(points, segments) - drift).std(axis=0).mean())
        except RuntimeError, ValueError:  # Picasso's fit of a peak may fail.
            errors.append(np.inf)
    return np.median(errors), (time.process_time() - start) / len(movies)


warm = movie("tubes", 3000, 0)[0]
for method in (ours, rcc, by_aim):
    method(warm, 5)
print("| structure | molecules | ours | RCC | AIM | NeNA | Picasso's NeNA |")
for structure, count in [
    ("tubes", 20_000),
    ("tubes", 1000),
    ("clusters", 3000),
    ("diffuse", 20_000),
    ("no structure", 1000),
]:
    movies = [movie(structure, count, seed) for seed in SEEDS]
    cells = [
        "{:.1f} nm, {:.2f} s".format(*min(error_and_time(method, movies, n) for n in segments))
        for method, segments in ((ours, [10]), (rcc, [5, 10, 20]), (by_aim, [5, 10, 20, 40]))
    ]
    precisions = [
        (nena(points).lateral_nm, PIXEL_NM * postprocess.nena(for_picasso(points), INFO)[1])
        for points, _ in movies
    ]
    cells += [f"{value:.1f} nm" for value in np.median(precisions, axis=0)]
    print(f"| {structure} | {count} | {' | '.join(cells)} |", flush=True)
