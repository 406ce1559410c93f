"""Localization: accuracy, speed and scaling. Name the parts to run; `picasso` needs that peer."""

import sys
from functools import partial

import numpy as np
import scipy.fft
from common import DATA, exhaust, fastest, seconds
from scipy.spatial import KDTree

import napari_invprob as invprob
from napari_invprob.compute import threads
from napari_invprob.engine.memory import begin
from napari_invprob.engine.plan import Plan
from napari_invprob.metrics.matching import TOLERANCES, match
from napari_invprob.simulate.molecules import Blinking

SMLM, FWHM = DATA.parent / "smlm", 258.21
TUBES = invprob.read(SMLM / "tubes.tif")
TRUTH = invprob.read_points(SMLM / "tubes_truth.csv")


def recipe(method="auto", fwhm=FWHM, frames=None, **settings):
    psf = {"name": "gaussian", "fwhm": fwhm}
    job = {"name": "localize", "psf": psf, "method": method, "frames": frames}
    return invprob.Recipe(job=job, **settings)


def localized(plan):
    run = begin(plan.source, plan.recipe, plan)
    exhaust(run.steps())
    return run.result()


def blurriness(found, structure):
    """The percentage of molecules that lie over 10 nm from every true position of the movie."""
    return 100 * np.mean(KDTree(structure.positions).query(found.positions)[0] > 10)


def tuned_cel0(movie, truth, fwhm, frames=None):
    """Its result at the automatic λ, and at the λ that scores best against the truth."""
    plan, results = Plan(movie, recipe("cel0", fwhm, frames)), {}
    scores, best = {}, 0
    while untried := [k for k in (best, best - 1, best + 1) if k not in scores]:
        k = untried[0]
        results[k] = localized(Plan(movie, plan.recipe.replace(strength=1.4**k), plan))
        scores[k] = match(results[k], truth, 100).jaccard
        best = max(scores, key=scores.get)
    return results[0], results[best]


def tubes():
    print(f"| method | Jaccard at {TOLERANCES} nm | RMSE | off the tubes, % |")
    for method in ("auto", "cel0", "l1", "iht"):
        found = invprob.run(
            recipe(method, frames=None if method in "auto cel0" else "101-130"), TUBES
        )
        jaccards = " / ".join(f"{match(found, TRUTH, t).jaccard:.1f}" for t in TOLERANCES)
        rmse = match(found, TRUTH, 100).rmse_nm
        print(
            f"| {method} | {jaccards} | {rmse:.1f} | {blurriness(found, TRUTH):.1f} |", flush=True
        )


def simulations():
    cases = {
        "filaments": Blinking(density=5, fwhm=300, photons=1500),
        "filaments, small pixels": Blinking(
            density=5, pixel_size=65, fwhm=240, photons=2500, size=96
        ),
        "filaments, EM camera": Blinking(
            density=3, pixel_size=160, fwhm=350, size=48, gain=30, excess_noise=2, photons=3000
        ),
        "uniform": Blinking(structure="uniform", density=5, fwhm=320, background=60, photons=2000),
        "filaments, exponential": Blinking(density=5, fwhm=300, spread=1),
        "uniform, exponential": Blinking(structure="uniform", density=4, spread=1),
        "sparse": Blinking(structure="uniform", density=0.3),
        "sparse, exponential": Blinking(structure="uniform", density=0.3, spread=1),
    }
    print("| case | default | CEL0 | tuned CEL0 | precision | off the filaments: default, CEL0 |")
    for seed, (name, case) in enumerate(cases.items(), 100):
        movie, truth = case.replace(frames=400, seed=seed).record()
        frames = "1-60" if "sparse" in name else "1-16"
        ours = invprob.run(recipe(fwhm=case.fwhm, frames=frames), movie)
        results = (ours, *tuned_cel0(movie, truth, case.fwhm, frames))
        jaccards = " | ".join(f"{match(r, truth, 100).jaccard:.1f}" for r in results)
        off = ", ".join(f"{blurriness(r, truth):.0f}" for r in results[::2]) * ("fila" in name)
        print(
            f"| {name} | {jaccards} | {match(ours, truth, 100).precision:.1f} | {off} |", flush=True
        )


def transcription(y, lam, iterations):
    """Algorithm 1 as printed, in double precision with SciPy's real FFTs on the 4× grid."""
    n = 4 * len(y)
    squares = np.fft.fftfreq(n, 1 / n) ** 2 / (FWHM / 2.355 / 25) ** 2
    kernel = np.exp(-(squares[:, None] + squares) / 2)
    transfer = scipy.fft.rfft2(kernel / kernel.sum()).real

    def forward(x):
        blurred = scipy.fft.irfft2(scipy.fft.rfft2(x) * transfer)
        return blurred.reshape(len(y), 4, len(y), 4).sum(axis=(1, 3))

    def adjoint(r):
        return scipy.fft.irfft2(scipy.fft.rfft2(r.repeat(4, 0).repeat(4, 1)) * transfer)

    impulse = np.zeros((n, n))
    impulse[1, 1] = 1
    a, x = np.linalg.norm(forward(impulse)), adjoint(y)
    for _ in range(iterations // 100):
        weights = (np.sqrt(2 * lam) * a - a**2 * abs(x)) * (abs(x) <= np.sqrt(2 * lam) / a)
        ahead, t = x, 1
        for _ in range(100):
            new = np.maximum(ahead - (adjoint(forward(ahead) - y) + weights) / 16, 0)
            t, before = (1 + np.sqrt(1 + 4 * t * t)) / 2, t
            ahead, x = new + (before - 1) / t * (new - x), new
    return x * (x >= np.sqrt(2 * lam) / a)


def ready(movie, one):
    """A plan that has been calibrated, and has its λ."""
    plan = Plan(movie, one)
    exhaust(plan.calibrate(0))
    return plan


def on_threads(count, work, *arguments):
    with threads(count):
        work(*arguments)


def speed():
    ours, cel0 = (
        ready(TUBES, recipe(frames="101-220")),
        ready(TUBES, recipe("cel0", frames="101-112")),
    )
    y = (TUBES.data[100] - 137.0) / 4
    contenders = {("transcription", 1, 1): partial(transcription, y, 4000, 1000)}
    for count in (1, 2):
        contenders["default", count, 120] = partial(on_threads, count, localized, ours)
        contenders["cel0", count, 12] = partial(on_threads, count, localized, cel0)
    times = {key: time / key[2] for key, time in fastest(contenders).items()}
    print("| method | threads | ms a frame | times faster |")
    for (name, count, _), time in times.items():
        print(
            f"| {name} | {count} | {1000 * time:.1f} | {times['transcription', 1, 1] / time:.1f} |"
        )
    for method in ("auto", "cel0"):
        print(method, f"set-up: {seconds(partial(ready, TUBES, recipe(method))):.1f} s")


def scaling():
    print("| method | µs a pixel at 64², 128², 256², 512² |")
    for method, pixels in (("auto", 2 * 512**2), ("cel0", 256**2)):
        contenders = {}
        for tiles in (1, 2, 4, 8):
            frames = max(pixels // (64 * tiles) ** 2, 1)
            movie = TUBES.replace(data=np.tile(TUBES.data[: max(frames, 32)], (1, tiles, tiles)))
            plan = ready(
                movie, recipe(method, frames=(1, frames), lam=1.2 if method == "auto" else 4000)
            )
            exhaust(plan.calibrate(0))
            contenders[frames * (64 * tiles) ** 2, tiles] = partial(on_threads, 1, localized, plan)
        times = fastest(contenders, rounds=2)
        print(
            f"| {method} | " + ", ".join(f"{1e6 * t / n:.1f}" for (n, _), t in times.items()) + " |"
        )


def picasso():
    """Its single-emitter maximum-likelihood fit, at the best of a grid of its two settings."""
    from picasso import io, localize

    movie = io.load_movie(str(SMLM / "tubes.tif"))[0]
    camera = {"Baseline": 100, "Sensitivity": 4, "Gain": 1, "Qe": 1, "Pixelsize": 100}

    def find(box, gradient):
        spots = localize.identify(movie, gradient, box, threaded=False, return_info=False)
        locs, _ = localize.fit(
            movie,
            camera_info=camera,
            identifications=spots,
            box=box,
            fitting_method="gaussmle",
            multiprocess=False,
        )
        locs = locs.dropna(subset=["x", "y"])
        places = {f"{axis} [nm]": 100 * (locs[axis].to_numpy() + 0.5) for axis in "xy"}
        return invprob.Points({"frame": locs["frame"].to_numpy() + 1, **places})

    grid = [(box, gradient) for box in (3, 5, 7) for gradient in (300, 1000, 3000)]
    best = max(grid, key=lambda settings: match(find(*settings), TRUTH, 100).jaccard)
    found, plan = find(*best), ready(TUBES, recipe())
    times = fastest(
        {"Picasso": partial(find, *best), "default": partial(on_threads, 1, localized, plan)}, 3
    )
    jaccards = " / ".join(f"{match(found, TRUTH, t).jaccard:.1f}" for t in TOLERANCES)
    print(best, jaccards, match(found, TRUTH, 100).rmse_nm, blurriness(found, TRUTH))
    print({name: f"{1000 * time / 361:.1f} ms a frame" for name, time in times.items()})


if __name__ == "__main__":
    for part in sys.argv[1:] or ("tubes", "simulations", "speed", "scaling"):
        {f.__name__: f for f in (tubes, simulations, speed, scaling, picasso)}[part]()
