"""Localization through real optics, beside tuned Picasso, which it needs. Name the parts to run."""

import sys
import tempfile
import time
import tracemalloc
from itertools import product
from pathlib import Path

import numpy as np
import tifffile
from common import DATA, exhaust
from matplotlib.figure import Figure
from picasso import io, localize, zfit
from scipy.spatial import KDTree

import napari_invprob as invprob
from napari_invprob.compute import threads
from napari_invprob.engine.memory import begin
from napari_invprob.engine.plan import Plan
from napari_invprob.localizations.precision import nena
from napari_invprob.metrics.matching import match, pairs
from napari_invprob.simulate.dipole import Emission
from napari_invprob.simulate.movies import MoleculeMovie

SMLM, SEEDS = DATA.parent / "smlm", (11, 12, 13)
DOCS = Path(__file__).resolve().parents[1] / "docs"
FOLDER = tempfile.TemporaryDirectory()
MEASURED = Emission.of(tifffile.imread(SMLM / "astigmatic_psf.tif"), (50, 72, 74), 100)
HELA = np.maximum(tifffile.imread(SMLM / "hela_background.tif")[450:546, 270:366] - 100.0, 0)
SPARSE = MoleculeMovie(size=96, frames=60)
DEEP = SPARSE.replace(
    astigmatism=60, defocus=500, photons=4000, spread=0.3, background=50, camera="emccd"
)
CROWD = {"size": 64, "frames": 32}


def picasso_of(movie, scene):
    """A function from Picasso's settings to its table, by maximum likelihood."""
    path = Path(FOLDER.name) / f"{time.monotonic_ns()}.tif"
    tifffile.imwrite(path, movie.data)
    frames, info = io.load_movie(str(path))
    gain = float(np.median(scene.camera_maps()[2]))
    camera = {"Baseline": 100, "Sensitivity": gain, "Gain": 1, "Qe": 1, "Pixelsize": 100}

    def find(box, gradient, median=None):
        spots = localize.identify(
            frames,
            gain * gradient,
            box,
            threaded=False,
            return_info=False,
            temporal_median_window=median,
        )
        if not len(spots):
            return None
        fitting = {"box": box, "fitting_method": "gaussmle", "multiprocess": False}
        locs, _ = localize.fit(frames, camera_info=camera, identifications=spots, **fitting)
        return locs.dropna(subset=["x", "y"])

    return find, [*info, camera]


def points(locs):
    columns = {f"{axis} [nm]": 100 * (locs[axis].to_numpy() + 0.5) for axis in "xy"}
    columns |= {"z [nm]": locs["z"].to_numpy()} if "z" in locs else {}
    return invprob.Points({"frame": locs["frame"].to_numpy() + 1, **columns})


def tuned(find, truth, scene, finish=lambda locs: locs, measure="jaccard"):
    """Picasso's best settings against the truth, by a search along each in turn."""
    scores = {}

    def score(settings):
        if settings not in scores:
            locs = find(*settings)
            found = locs is not None and match(points(finish(locs)), truth, 250)
            scores[settings] = np.nan_to_num(getattr(found, measure, 0), nan=0)
        return scores[settings]

    gradients = scene.photons * 0.05 * 1.5 ** np.arange(8)
    medians = (None, 31) if scene.backdrop != "flat" else (None,)
    best = max(product([7], gradients, medians), key=score)
    near = best[1] * np.array([0.67, 1, 1.5])
    return max(product((5, 7, 9, 11), near, best[2:]), key=score)


def flat():
    cases = {
        "±300 nm of defocus, sCMOS": (SPARSE, {}),
        "the same, EMCCD": (SPARSE.replace(camera="emccd"), {}),
        "a measured PSF": (SPARSE, {"psf": MEASURED}),
        "PAINT": (SPARSE.replace(photons=15_000, background=100, on_time=5), {}),
        "PALM": (SPARSE.replace(photons=500, background=10), {}),
        "a real cell": (SPARSE.replace(backdrop="cell"), {"cell": HELA}),
        "a bright disc": (SPARSE.replace(backdrop="disc"), {}),
        "haze": (SPARSE.replace(backdrop="haze"), {}),
        "2 per µm²": (SPARSE.replace(density=2, **CROWD), {}),
        "filaments on a cell": (
            SPARSE.replace(density=1.5, structure="filaments", backdrop="cell", **CROWD),
            {},
        ),
    }
    print("| movie | Jaccard | its worst | Picasso's | RMSE | Picasso's |")
    for name, (scene, real) in cases.items():
        rows, best = [], None
        for seed in SEEDS:
            movie, truth = scene.replace(seed=seed).record(**real)
            find, _ = picasso_of(movie, scene)
            best = best or tuned(find, truth, scene)
            both = [match(t, truth, 250) for t in (invprob.localize(movie), points(find(*best)))]
            rows.append([s.jaccard for s in both] + [s.rmse_nm for s in both])
        ours, *others = np.mean(rows, axis=0)
        figures = " | ".join(f"{v:.1f}" for v in (ours, np.min(rows, axis=0)[0], *others))
        print(f"| {name} | {figures} |", flush=True)


def bound(psf):
    """The Cramér-Rao bound for the molecules of `DEEP`. EM gain halves the photons."""

    def image(z, y, x):
        psf.add(frame := np.zeros((33, 33)), z, 1650 + y, 1650 + x, 1.0)
        return frame.ravel()

    variances, steps = [], np.diag([50.0, 20.0, 20.0])
    for z, score in product(range(-475, 476, 50), (-1.22, 0, 1.22)):
        at, photons = np.array([z, 0, 0]), DEEP.photons / 2 * np.exp(DEEP.spread * score)
        slopes = [photons * (image(*at + s) - image(*at - s)) / (2 * s.sum()) for s in steps]
        slopes = np.array([*slopes, image(*at)])
        information = slopes / (photons * image(*at) + DEEP.background / 2) @ slopes.T
        variances.append(np.diag(np.linalg.inv(information)))
    z, y, x, _ = np.mean(variances, axis=0)
    return z**0.5, (y + x) ** 0.5


def deep():
    for name, psf in {"dipole": DEEP.psf(800.0), "measured": MEASURED}.items():
        print(name, "bound in z and sideways: {:.1f}, {:.1f} nm".format(*bound(psf)))
    print("| PSF, density | efficiency | Picasso's | Jaccard | Picasso's | RMSE in z | Picasso's |")
    for (name, psf), crowd in product({"dipole": None, "measured": MEASURED}.items(), (0, 1)):
        scene, rows, best = DEEP.replace(density=1, **CROWD) if crowd else DEEP, [], None
        beads = scene.beads(psf=psf)
        find, info = picasso_of(beads, scene)
        curves = zfit.calibrate_z(find(13, 1000), info, 40, 1.0)
        for seed in SEEDS:
            movie, truth = scene.replace(seed=seed).record(psf=psf)
            find, info = picasso_of(movie, scene)

            def with_z(locs, info=info, curves=curves):
                return zfit.zfit(
                    locs, info, calibration=curves, fitting_method="gaussmle", filter=0
                )[0]

            best = best or tuned(find, truth, scene, with_z, "efficiency")
            tables = (invprob.localize(movie, beads=beads), points(with_z(find(*best))))
            both = [match(table, truth, 250) for table in tables]
            rows.append(
                [getattr(s, k) for k in ("efficiency", "jaccard", "rmse_z_nm") for s in both]
            )
        figures = " | ".join(f"{v:.1f}" for v in np.mean(rows, axis=0))
        print(f"| {name}, {scene.density:g} per µm² | {figures} |", flush=True)


def honesty():
    """The scatter against `uncertainty`, the rows on a fiducial, and the places within a pixel."""
    for camera, aberration in product(("scmos", "emccd"), (0, 15)):
        scene, scores = SPARSE.replace(camera=camera, aberration=aberration), []
        for seed in SEEDS:
            movie, truth = scene.replace(seed=seed).record()
            found, true_rows = invprob.localize(movie), truth.by_frame()
            for frame, rows in found.by_frame().items():
                own, true = found.positions[rows], truth.positions[true_rows[frame]]
                i, j = pairs(own, true, 250)
                scores.append((own[i] - true[j]) / found["uncertainty"][rows[i], None])
        ratios = np.concatenate(scores).std(axis=0).round(2)
        print(f"{camera}, {aberration} nm of coma along x: scatter over uncertainty {ratios}")
    movie, truth = SPARSE.replace(backdrop="cell", fiducials=1, frames=200).record(cell=HELA)
    found = invprob.localize(movie)
    near = found["frame"][np.linalg.norm(found.positions - truth.positions[-1], axis=1) < 250]
    print("frames with 0, 1, 2 rows on a fiducial:", np.bincount(np.bincount(near)[1:]))
    faint = {"photons": 130, "background": 2, "pixel_size": 160, "defocus": 100, "on_time": 1}
    found = invprob.localize(SPARSE.replace(**faint, size=128, frames=150, density=0.2).record()[0])
    print("130 photons, by quarter of a pixel:", quarters(found, 160))


def quarters(found, pixel):
    return np.histogram((found.positions / pixel + 0.125) % 1, 4, (0, 1), density=True)[0].round(3)


def real():
    """Bright rows with another row within 320 nm, and a picture for the manual."""
    figure = Figure(figsize=(12, 4.4), layout="constrained")
    panels = figure.subplots(1, 3)
    for name, axes in zip(("af647", "scmos"), panels, strict=False):
        movie = invprob.read(SMLM / f"{name}_real.tif")
        found = invprob.localize(movie, pixel_size=160)
        tree = KDTree(np.column_stack([found.positions, 1e6 * found["frame"]]))
        paired = tree.query_ball_point(tree.data, 320, return_length=True) > 1
        bright = found["intensity"] > np.median(found["intensity"])
        chance = len(found) / movie.data.size * np.pi * 2**2
        print(f"{name}: {paired[bright].mean():.1%} of {bright.sum()}, by chance {chance:.1%}")
        print("  by quarter of a pixel:", quarters(found, 160), found.metadata["estimates"])
        frame = np.asarray(movie.data[0, :128, :128], float)
        axes.imshow(np.sqrt(np.maximum(frame - np.quantile(frame, 0.01), 0)), "gray")
        y, x = (found.positions[found["frame"] == 1] / 160 - 0.5).T
        axes.plot(x, y, "o", ms=9, mfc="none", mec="#00e5ff", mew=0.8, scalex=False, scaley=False)
        axes.set_title({"af647": "Moving dye molecules", "scmos": "Faint molecules"}[name])
    paint = {"photons": 15_000, "background": 100, "on_time": 2, "density": 0.06, "defocus": 200}
    movie, truth = SPARSE.replace(**paint, structure="rings", size=32, frames=2000).record()
    found = invprob.localize(movie)
    off = np.mean(KDTree(truth.positions).query(found.positions)[0] > 60)
    print(f"rings: {off:.2%} of {len(found)} rows over 60 nm off; {nena(found)}")
    y, x = (found.positions - truth.positions[0]).T
    panels[2].hist2d(x, y, np.arange(-200, 200, 4), cmap="inferno", vmax=4)
    panels[2].set(title="A simulated ring of 100 nm", aspect=1)
    for axes in panels:
        axes.set_axis_off()
    figure.savefig(DOCS / "localization-real.png", dpi=80)


def speed():
    scene = SPARSE.replace(size=256)
    movie, _ = scene.record()
    find, plan = picasso_of(movie, scene)[0], Plan(movie, invprob.Recipe(job="localize"))
    works = {
        "set-up": lambda: exhaust(Plan(movie, plan.recipe).calibrate(0)),
        "default": lambda: exhaust(begin(movie, plan.recipe, plan).steps()),
        "Picasso": lambda: find(7, 600),
    }
    exhaust(plan.calibrate(0))
    times = {name: [] for name in works}
    for _, (name, work) in product(range(3), works.items()):
        start = time.process_time()
        with threads(1):
            work()
        times[name].append(time.process_time() - start)
    print(f"set-up: {min(times.pop('set-up')):.1f} s")
    print({name: f"{1000 * min(t) / scene.frames:.1f} ms a frame" for name, t in times.items()})


def memory():
    movie, _ = SPARSE.replace(backdrop="cell", size=64, frames=100).record()
    for times in (1, 10):
        source, target = (Path(FOLDER.name) / f"{times}{suffix}" for suffix in (".tif", ".csv"))
        invprob.write(source, movie.replace(data=np.tile(movie.data, (times, 1, 1))))
        tracemalloc.start()
        invprob.run(invprob.Recipe(job="localize"), source, output=target)
        print(f"{100 * times} frames: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB at most")
        tracemalloc.stop()


if __name__ == "__main__":
    parts = {f.__name__: f for f in (speed, flat, deep, honesty, real, memory)}
    for part in sys.argv[1:] or parts:
        parts[part]()
