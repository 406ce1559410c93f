"""Source finding beside its peers, each of which is tuned against the truth on every field."""

import resource
import sys
import warnings
from functools import partial
from itertools import product

import numpy as np
from common import fastest, seconds

import napari_invprob as invprob
from napari_invprob.compute import threads
from napari_invprob.costs import LeastSquares, MapGroups
from napari_invprob.jobs.sources.kernels import gaussian
from napari_invprob.metrics.matching import match_sources
from napari_invprob.operators import Dictionary
from napari_invprob.simulate.spots import Spots
from napari_invprob.solvers import FISTA, CoordinateDescent

FIELDS = {
    "crowd": (Spots(scene="crowd", size=256, count=700), 2.0),
    "cluster": (Spots(scene="cluster", size=192, count=192**2 // 10), 1.0),
    "well": (Spots(), 2.0),
}


def peers(image):
    """For each peer, its detections (y and x) over a grid of settings."""
    import sep
    from photutils.detection import DAOStarFinder
    from skimage.feature import blob_log

    sky = sep.Background(image, bw=32, bh=32)
    flat, noise = image - sky.back(), np.sqrt(np.maximum(sky.back(), 1))
    sep.set_extract_pixstack(image.size)
    sep.set_sub_object_limit(100_000)
    for sigma, level, area in product((0.3, 0.6, 1.0), (0.3, 0.7, 1.2, 2), (1, 4)):
        found = sep.extract(
            flat,
            level,
            err=noise,
            minarea=area,
            filter_kernel=gaussian(sigma),
            deblend_nthresh=64,
            deblend_cont=1e-5,
            clean=False,
        )
        yield "sep", np.column_stack([found["y"], found["x"]])
    loose = {"sharpness_range": (-9, 9), "roundness_range": (-9, 9), "min_separation": 0}
    for fwhm, level in product((1.5, 2, 2.7, 3.5, 4.5), (1, 1.5, 2.2, 3, 4)):
        if (found := DAOStarFinder(level, fwhm, **loose)(flat / noise)) is not None:
            yield "DAOStarFinder", np.column_stack([found["y_centroid"], found["x_centroid"]])
    for (low, high), level in product(
        ((0.6, 1), (0.8, 1.5), (1, 2), (1.3, 2.5)), (0.35, 0.5, 0.7, 1, 1.4)
    ):
        yield "blob_log", blob_log(flat / noise, low, high, 4, level, overlap=1)[:, :2]


def accuracy():
    warnings.simplefilter("ignore")
    print("| field | seed | default | ℓ1 | seconds | tuned peers |")
    for (name, (field, within)), seed in product(FIELDS.items(), (11, 12, 13)):
        image, truth = field.replace(seed=seed).record()
        ours = [
            match_sources(invprob.find_sources(image, method=m), truth, within).f1
            for m in ("group", "l1")
        ]
        best = {}
        for peer, places in peers(image.data):
            found = invprob.Sources({"y [px]": places[:, 0], "x [px]": places[:, 1]})
            best[peer] = round(max(best.get(peer, 0), match_sources(found, truth, within).f1), 3)
        time = seconds(lambda image=image: invprob.find_sources(image))
        print(
            f"| {name} | {seed} | {ours[0]:.3f} | {ours[1]:.3f} | {time:.1f} | {best} |", flush=True
        )


def speed():
    """Non-negative convolutional ℓ1 on 512², to a gap of 1e-3. The image has a dark border, so that
    SPORCO's periodic convolution and the zero-padded one pose the same problem."""
    import sporco.fft
    from sporco.admm import cbpdn as admm
    from sporco.pgm import cbpdn as pgm

    sporco.fft.pyfftw_threads = 1
    image, _ = Spots(scene="crowd", size=452, count=2000).record()
    y = np.pad(image.data - invprob.find_sources(image, maps=True)[2].data, 30)
    kernels = [gaussian(s) / np.linalg.norm(gaussian(s)) for s in (1, 1.3, 1.7, 2.2, 2.9, 3.8)]
    side, lam = len(kernels[-1]), 30.0
    D = np.stack([np.pad(k, (side - len(k)) // 2) for k in kernels], axis=-1).astype(np.float32)
    H = Dictionary(kernels, y.shape)
    objective = LeastSquares(y) @ H + lam * MapGroups([[k] for k in range(6)], 6)
    zero = np.zeros(H.in_shape, np.float32)
    goal = 1.001 * objective(FISTA(iterations=2000, tol=0).solve(objective, zero).x)
    contenders, limit = {}, 400
    for kind in (CoordinateDescent, FISTA):
        count = next(i.count for i in kind(tol=0).iterate(objective, zero) if objective(i.x) < goal)
        solver = kind(iterations=count, tol=0)
        contenders[f"{kind.name}: {count}"] = partial(solver.solve, objective, zero)

    def peer(module, options, iterations, callback=None):
        common = {
            "MaxMainIter": iterations,
            "NonNegCoef": True,
            "RelStopTol": 0,
            "Callback": callback,
        }
        fast = {"FastSolve": True} if module is pgm or "AutoRho" in options else {}
        module.ConvBPDN(D, y, lam, module.ConvBPDN.Options(common | options | fast), dimK=0).solve()

    def iterations_to_goal(module, options, limit):
        done = []

        def reached(solver):
            if solver.k % 4 == 3:
                maps = np.maximum((solver.Y if module is admm else solver.X).squeeze(), 0)
                if objective(np.roll(np.moveaxis(maps, -1, 0), (side // 2,) * 2, (1, 2))) < goal:
                    done.append(solver.k + 1)
            return bool(done)

        peer(module, options, limit, reached)
        return done[0] if done else None

    grid = [(admm, {"rho": rho, "AutoRho": {"Enabled": False}}) for rho in (0.5, 0.3, 0.2, 0.8)]
    for module, options in [*grid, (admm, {}), (pgm, {"L": H.norm_bound**2})]:
        if needed := iterations_to_goal(module, options, 1200 if module is pgm else limit):
            limit = min(limit, needed) if module is admm else limit
            contenders[f"{module.__name__} {options}: {needed}"] = (
                lambda a=(module, options, needed): peer(*a)
            )
    times = fastest(contenders, rounds=2)
    for name, time in times.items():
        print(f"| {name} | {time:.2f} s | {time / min(times.values()):.1f} |")


def memory():
    image = np.tile(Spots(scene="crowd", size=512, count=1500).record()[0].data, (4, 4))
    settings = {"sigmas": (1, 1.4, 2, 2.8, 4), "background_sigmas": 50, "iterations": 30}
    time = seconds(lambda: invprob.find_sources(image, **settings))
    print(
        f"2048², six kernels: {resource.getrusage(0).ru_maxrss / 1e6:.2f} GB at most, {time:.0f} s"
    )


if __name__ == "__main__":
    with threads(1):
        for part in sys.argv[1:] or ("memory", "accuracy", "speed"):
            {"accuracy": accuracy, "speed": speed, "memory": memory}[part]()
