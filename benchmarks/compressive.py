"""Compressive sensing: `python compressive.py exact table noisy brain speed memory`."""

import sys
import tracemalloc
import warnings

import numpy as np
import skimage.data
from common import DATA, fastest, problem_of, seconds
from matplotlib.image import imsave

import napari_invprob as invprob
from napari_invprob import compute
from napari_invprob.costs import Box, LeastSquares, PHuber
from napari_invprob.jobs.components.regularizers import PowerTotalVariation, Scales
from napari_invprob.jobs.compressive.masks import Radial, Uniform, VariableDensity
from napari_invprob.operators import DFT, Gradient, Noiselet, RealValued
from napari_invprob.simulate.cartoons import shapes, shepp_logan
from napari_invprob.solvers import ADMM, NonlinearCG

SHAPE = (256, 256)
PHOTOGRAPH = skimage.data.camera().reshape(256, 2, 256, 2).mean(axis=(1, 3)) / 255


def psnr(image, truth):
    return -10 * np.log10(np.mean(abs(image - truth.astype(float)) ** 2))


def default(truth, pattern, sigma=0.0, **settings):
    mask, noise = pattern.pattern(SHAPE, True), np.random.default_rng(0).normal(size=(2, *SHAPE))
    data, results = mask * (DFT(SHAPE)(truth) + sigma * (noise[0] + 1j * noise[1])), []
    took = seconds(
        lambda: results.append(invprob.compressive(data, range=(0, 1), threads=1, **settings))
    )
    return mask.mean(), psnr(results[0].data, truth), took, results[0].metadata["estimates"][0]


def exact():
    cases = [
        ("phantom, 7 lines", shepp_logan(), Radial(lines=7, rotation=r)) for r in range(0, 26, 2)
    ]
    cases += [("phantom, 6 lines", shepp_logan(), Radial(lines=6, rotation=r)) for r in (0, 10, 20)]
    cases += [
        ("cartoon, 12 lines", shapes(256, 8 + 3 * k, seed=100 + k), Radial(lines=12, rotation=k))
        for k in range(10)
    ]
    cases += [
        (
            f"phantom, variable density {f}",
            shepp_logan(),
            VariableDensity(fraction=f, mask_seed=seed),
        )
        for f in (0.025, 0.02, 0.017, 0.015, 0.013)
        for seed in range(3)
    ]
    for name, truth, pattern in cases:
        print(
            "{}: m/n {:.4f}, {:.1f} dB, {:.1f} s".format(name, *default(truth, pattern)[:3]),
            flush=True,
        )


def table():
    """Table 1 of Hawe et al., in double precision and with their schedule."""
    import nibabel

    grey, white = (
        nibabel.load(DATA.parent / "tomography" / f"mni_{k}.nii.gz").get_fdata()[:, :, 80].T[::-1]
        for k in ("gm", "wm")
    )
    brain = np.pad(0.55 * grey / grey.max() + white / white.max(), [(11, 12), (29, 30)]).clip(0, 1)
    for name, truth, kind, pattern in (
        ("phantom", shepp_logan(), DFT, VariableDensity(fraction=0.025)),
        ("phantom, 7 lines", shepp_logan(), DFT, Radial(lines=7)),
        ("brain", brain, DFT, VariableDensity(fraction=0.25)),
        ("cartoon", shapes(), Noiselet, Uniform(fraction=0.07)),
        ("cameraman", PHOTOGRAPH, Noiselet, Uniform(fraction=0.2)),
    ):
        mask = pattern.pattern(SHAPE, True)
        data = mask * kind(SHAPE)(truth.astype(float))
        fit = LeastSquares(data, mask) @ kind(SHAPE) @ RealValued(SHAPE) + Box(0, 1)
        scores = {}
        for p in (0.9, 0.7, 0.4):
            prior = PowerTotalVariation(p=p, mu=1e-10, edges="open").cost(
                SHAPE, (1, 1), Scales(1, 1, 1)
            )
            scores[p] = NonlinearCG().solve(fit + 1e-10 * prior).x
        convex = fit + 1e-5 * PHuber() @ Gradient(SHAPE)
        scores["tv"] = ADMM(iterations=2000, tol=0).solve(convex).x
        transform = "fourier" if kind is DFT else "noiselet"
        scores["default"] = invprob.compressive(data, mask, transform=transform, range=(0, 1)).data
        print(name, {key: round(float(psnr(x, truth)), 1) for key, x in scores.items()}, flush=True)


def noisy():
    """The default beside total variation at its best λ."""
    for name, truth in (("photograph", PHOTOGRAPH), ("phantom", shepp_logan())):
        for pattern in (Radial(lines=30), VariableDensity(fraction=0.15)):
            for sigma in (0.002, 0.03):
                _, score, took, found = default(truth, pattern, sigma)
                lams = np.geomspace(1e-4, 0.1, 13)
                best = max(
                    default(truth, pattern, sigma, regularizer="tv", lam=lam)[1] for lam in lams
                )
                print(
                    f"{name} {pattern.name} σ {sigma}: {score:.1f} dB by {found['regularizer']}"
                    f" in {took:.1f} s; tuned TV {best:.1f}"
                )


def brain():
    """A tenth of the samples outside the calibration region is held out. SigPy's λ is tuned on
    it."""
    import sigpy.mri

    kspace = np.load(DATA.parent / "mri" / "brain_8coil_kspace.npy")
    scale = np.float32(abs(kspace).max())
    for seed in range(3):
        held = (kspace[0] != 0) & (np.random.default_rng(100 + seed).random(kspace.shape[1:]) < 0.1)
        held[115 - 12 : 115 + 12, 90 - 12 : 90 + 12] = False
        seen, quiet = kspace * ~held, {"show_pbar": False}

        def error(predicted, held=held):
            return np.linalg.norm((predicted - kspace)[:, held]) / np.linalg.norm(kspace[:, held])

        recipe = invprob.Recipe(job="compressive")
        ours = invprob.run(recipe, seen).data
        row = {"ours": error(problem_of(invprob.Stack(seen), recipe, seen).prediction(ours))}
        maps = sigpy.mri.app.EspiritCalib(seen, **quiet).run()
        images = [ours]
        for name, app, count in (
            ("tv", sigpy.mri.app.TotalVariationRecon, 500),
            ("wavelet", sigpy.mri.app.L1WaveletRecon, 100),
        ):
            found = [
                scale * app(seen / scale, maps, lam, max_iter=count, **quiet).run()
                for lam in np.geomspace(3e-5, 1e-3, 5)
            ]
            errors = [error(DFT(kspace.shape, (1, 2))(maps * x)) for x in found]
            row[name], row[f"{name} index"] = min(errors), np.argmin(errors)
            images.append(found[np.argmin(errors)])
        print({key: round(float(value), 4) for key, value in row.items()}, flush=True)
    picture = abs(np.hstack(images))
    imsave("../docs/compressive-brain.png", picture, cmap="gray", vmax=np.quantile(picture, 0.995))


def speed():
    """SigPy's objective: anisotropic TV of a complex image. Its steps are tuned by a grid
    search."""
    import sigpy.mri

    mask, lam = Radial(lines=40).pattern(SHAPE, True), 0.005
    noise = np.random.default_rng(0).normal(0, 0.01, (*SHAPE, 2)) @ [1, 1j]
    data = (mask * (DFT(SHAPE)(PHOTOGRAPH) + noise)).astype(np.complex64)
    objective = LeastSquares(data, mask) @ DFT(SHAPE) + lam * PHuber(axes=0) @ Gradient(SHAPE)
    goal = objective(ADMM(iterations=1500, tol=0).solve(objective).x) * (1 + 1e-3)
    ours = next(i.count for i in ADMM(tol=0).iterate(objective) if objective(i.x) <= goal)

    def peer(count, **steps):
        maps, start = np.ones((1, *SHAPE), np.complex64), DFT(SHAPE).adjoint(data)
        return sigpy.mri.app.TotalVariationRecon(
            data[None], maps, lam, x=start, max_iter=count, show_pbar=False, **steps
        )

    def needed(**steps):
        app = peer(3000, **steps)
        while not app.alg.done() and (app.alg.iter % 5 or objective(app.x) > goal):
            app.alg.update()
        return app.alg.iter

    grid = [{"sigma": s, "tau": 0.99 / (9 * s)} for s in (0.01, 0.02, 0.04, 0.08, 0.16, 0.3)]
    counts, plain = [needed(**steps) for steps in grid], needed()
    best = grid[np.argmin(counts)]
    times = fastest(
        {
            "ours": lambda: ADMM(iterations=ours, tol=0).solve(objective),
            "tuned": lambda: peer(min(counts), **best).run(),
            "default": lambda: peer(plain).run(),
        }
    )
    print(f"iterations: ours {ours}, tuned {counts}, default {plain}")
    print(times, {name: took / times["ours"] for name, took in times.items()})


def memory():
    for coils, side in ((4, 128), (16, 128), (4, 256), (16, 256), (4, 512)):
        rng, shape = np.random.default_rng(0), (coils, side, side)
        y, x = np.mgrid[:side, :side] / side
        maps = np.exp(
            rng.normal(size=(coils, 1, 1)) * (y + 1j * x) + rng.normal(size=(coils, 1, 1)) * x
        )
        mask = VariableDensity().pattern(shape[1:], True) | (np.hypot(y - 0.5, x - 0.5) < 12 / side)
        data = (mask * DFT(shape, (1, 2))(maps * shepp_logan(side))).astype(np.complex64)
        solver = {"name": "auto", "iterations": 5, "tol": 0}
        for sets in (1, 2):
            job = {"name": "compressive", "map_sets": sets}
            recipe = invprob.Recipe(job=job, regularizer="tv", lam=0.01, solver=solver)
            invprob.run(recipe, data)  # Imports and kernels are not counted.
            tracemalloc.start()
            invprob.run(recipe, data)
            ratio = tracemalloc.get_traced_memory()[1] / data.nbytes
            tracemalloc.stop()
            print(shape, f"{sets} set(s) of maps: {ratio:.1f} times the k-space")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with compute.threads(1):
        for part in sys.argv[1:]:
            globals()[part]()
