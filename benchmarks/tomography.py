"""Tomography: `python tomography.py paper smooth patlak projector ct real`."""

import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.io
from common import DATA, fastest, problem_of, snr
from matplotlib.figure import Figure
from scipy import ndimage
from skimage.morphology import convex_hull_image

import napari_invprob as invprob
from napari_invprob import compute
from napari_invprob.costs import KullbackLeibler, NonNegative
from napari_invprob.engine.memory import begin
from napari_invprob.operators import Projector
from napari_invprob.samples.catalogue import Brain
from napari_invprob.simulate import brain
from napari_invprob.simulate.cartoons import shepp_logan
from napari_invprob.solvers import MLEM, OSEM

FOLDER = DATA.parent / "tomography"


def icbm():
    """Grey and white matter that blend, with kinetics that vary from place to place."""
    import nibabel

    shares = {"arteries": brain.tissues(512)["arteries"]}
    for tissue, name in (("cortex", "gm"), ("white matter", "wm")):
        plane = nibabel.load(FOLDER / f"mni_{name}.nii.gz").get_fdata()[:, :, 86].T[::-1]
        plane = ndimage.zoom(np.pad(plane / plane.max(), [(0, 0), (18, 18)]), 512 / 233, order=1)
        shares[tissue] = plane * ~shares["arteries"]
    activity, rng = brain.activity(shares), np.random.default_rng(1)
    for order in range(3):
        field = ndimage.gaussian_filter(rng.standard_normal((512, 512)), 25)
        course = np.cos(order * np.linspace(0, np.pi, 16))[:, None, None]
        activity *= np.exp(0.15 * course * field / field.std()).astype(np.float32)
    return shares, activity


def contest(shares, activity, with_fbdr):
    scan = Brain(seed=7).record(activity)
    truth = scan.truth.data
    regions = [np.s_[:, :]] + [
        (shares[name].reshape(256, 2, 256, 2).mean(axis=(1, 3)) > 0.7).nonzero()
        for name in ("cortex", "arteries")
    ]

    def errors(x):
        """Normalised squared errors: of the series, and of the curves of cortex and arteries."""
        return tuple(
            round(float(np.sum((x - truth)[:, *at] ** 2) / np.sum(truth[:, *at] ** 2)), 4)
            for at in regions
        )

    def trace(recipe):
        work, found, spent = begin(scan.data, recipe), [], 0.0
        started = time.perf_counter()
        for step in work.steps():
            spent += time.perf_counter() - started
            if step.iteration and (step.iteration < 30 or step.iteration % 50 == 0):
                found.append((spent, errors(work.result().data)))
            started = time.perf_counter()
        result = work.result()
        print(f"  {errors(result.data)} after {spent:.0f} s; {result.metadata['estimates']}")
        return found, spent

    print("counts", scan.data.data.sum(axis=(1, 2))[[0, 1, -1]], "default")
    ours, whole = trace(scan.recipe)
    print(f"  peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB")
    model = problem_of(scan.data, scan.recipe).model
    objective = KullbackLeibler(scan.data.data) @ model.operator + NonNegative()
    plain, smoothed = [], []
    for step in MLEM(iterations=120).iterate(objective, np.full_like(truth, truth.mean())):
        plain.append((errors(step.x), step.count))
        for sigma in (1, 1.4, 1.7, 2, 2.4, 3) * (step.count % 10 == 0):
            smoothed.append(
                (errors(ndimage.gaussian_filter(step.x, (0, sigma, sigma))), step.count, sigma)
            )
    print("MLEM", min(plain), "smoothed", min(smoothed), flush=True)
    if with_fbdr:
        print("FBDR")
        theirs, slow = trace(scan.recipe.replace(solver="fbdr", lam=1.0))
        soon = next(t for t, found in ours if found[0] <= theirs[-1][1][0])
        print(f"  best on the way {min(e for _, e in theirs)}")
        print(
            f"  the default is there after {soon:.1f} s: {slow / soon:.0f} times sooner; all of"
            f" it {slow / whole:.0f}"
        )
        print("the same prior by ADMM, with λ from the data")
        trace(scan.recipe.replace(regularizer="wavelet-frame"))


def paper():
    shares = brain.tissues(512)
    contest(shares, brain.activity(shares), with_fbdr=True)


def smooth():
    contest(*icbm(), with_fbdr=False)


def patlak():
    """The error of Patlak's slope beside MLEM and OSEM, whose iterations and smoothing are tuned.
    It also draws the picture of pet.md."""
    scan, table = Brain(seed=7).record(), Path(tempfile.mkdtemp()) / "plasma.csv"
    np.savetxt(table, np.transpose(brain.plasma())[::10], header="time plasma")

    def slope(series):
        return invprob.parametric_maps(scan.truth.replace(data=series), input_function=table)[
            0
        ].data

    truth, maps = (
        slope(scan.truth.data),
        {"default": slope(invprob.run(scan.recipe, scan.data).data)},
    )

    def error(image):
        return np.sum((image - truth) ** 2) / np.sum(truth**2)

    model = problem_of(scan.data, scan.recipe).model
    objective = KullbackLeibler(scan.data.data) @ model.operator + NonNegative()
    for name, solver, every in (("MLEM", MLEM(iterations=60), 4), ("OSEM", OSEM(iterations=8), 1)):
        steps = solver.iterate(objective, np.full_like(scan.truth.data, scan.truth.data.mean()))
        plain = [slope(step.x) for step in steps if not step.count % every]
        smoothed = (ndimage.gaussian_filter(one, s) for one in plain for s in np.arange(1, 6, 0.25))
        maps |= {name: min(plain, key=error), f"smoothed {name}": min(smoothed, key=error)}
    print({name: round(float(error(image)), 4) for name, image in maps.items()})
    prompts = np.load(FOLDER / "pet_mmr.npz")["prompts"]
    shown = {"prompts": prompts, "their slice": invprob.tomography(prompts).data[40:165, 40:165]}
    shown |= {f"Patlak, {name}": maps[name] for name in ("smoothed OSEM", "default")}
    figure = Figure(figsize=(11, 2.6), layout="constrained")
    for axes, (title, image) in zip(
        figure.subplots(1, 5), (shown | {"truth": truth}).items(), strict=True
    ):
        axes.imshow(
            image, "magma", vmin=0, vmax=truth.max() if image.shape == truth.shape else None
        )
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig("../docs/pet.png", dpi=90)


def projector():
    import astra

    angles, x = np.arange(144) * 1.25, np.random.default_rng(0).random((16, 256, 256), np.float32)
    ours = Projector(x.shape, angles, 288)
    geometry = (
        astra.create_proj_geom("parallel", 1.0, 288, np.deg2rad(angles)),
        astra.create_vol_geom(256, 256),
    )
    contenders = {"ours": lambda: ours.adjoint(ours(x))}
    for kind in ("linear", "line", "strip"):
        peer = astra.OpTomo(astra.create_projector(kind, *geometry))
        contenders[kind] = lambda peer=peer: [peer.BP(peer.FP(frame)) for frame in x]
    times = fastest(contenders, rounds=3)
    print(times, {name: took / times["ours"] for name, took in times.items()})


def ct():
    """The λ from held-out views, beside the best of 7 around it."""
    import skimage.data

    disc = np.hypot(*np.ogrid[-256:256, -256:256]) < 250
    for name, image in (
        ("phantom", shepp_logan(512)),
        ("photograph", skimage.data.camera() * disc / 255),
    ):
        truth = image.reshape(256, 2, 256, 2).mean(axis=(1, 3))
        for views, sigma in ((20, 0.3), (60, 0.3), (180, 3)):
            data = Projector(image.shape, np.arange(views) * 180 / views, 256, 2)(image) / 2
            data += sigma * np.random.default_rng(0).normal(size=data.shape)
            result = invprob.tomography(data)
            lams = result.metadata["estimates"][0]["lam"] * 2.0 ** np.arange(-3, 4)
            best = max(snr(invprob.tomography(data, lam=lam).data, truth) for lam in lams)
            plain = snr(invprob.tomography(data, solver="fbp").data, truth)
            print(
                f"{name}, {views} views: {snr(result.data, truth):.1f} dB, best {best:.1f}, FBP"
                f" {plain:.1f}"
            )


def real():
    tooth = invprob.read(FOLDER / "tomopy_tooth.h5")
    few = tooth.replace(
        data=tooth.data[:, ::8],
        companions={**tooth.companions, "angles": tooth.companions["angles"][::8]},
    )
    top = {
        f"{label}, {scan.shape[1]} views": invprob.tomography(scan, solver=solver).data[
            0, 170:500, 180:510
        ]
        for scan in (tooth, few)
        for label, solver in (("FBP", "fbp"), ("default", "auto"))
    }
    counts = scipy.io.loadmat(FOLDER / "zubal_dynamic_proj20.mat")["yt"].T.reshape(63, 210, 249)
    # The file lacks its background and attenuation. The outer bins miss the head, and give the
    # first.
    randoms = counts[..., np.r_[:20, -20:0]].mean(axis=(1, 2))[:, None, None] * np.ones(
        counts.shape
    )
    settings = {"axes": "TYX", "background": randoms, "size": 100}
    # The second is taken as that of water inside the head's outline, with bins of 2.8 mm.
    late = invprob.tomography(counts, solver="osem", smoothing=2, **settings).data[-8:].sum(axis=0)
    head = convex_hull_image(late > 0.3 * late.max()).astype(np.float32)
    views = Projector(head.shape, np.arange(210) * 180 / 210, 249)
    settings["attenuation"] = np.exp(-0.027 * views(head))
    results = {
        "OSEM, smoothed": invprob.tomography(counts, solver="osem", smoothing=2.5, **settings),
        "default": invprob.tomography(counts, **settings),
    }
    bottom = {
        f"{label}, frame {k + 1}": np.rot90(r.data[k])
        for k in (9, 56)
        for label, r in results.items()
    }
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    for axes, row in zip(figure.subplots(2, 4), (top, bottom), strict=True):
        images = list(row.values())
        for k, (ax, title) in enumerate(zip(axes, row, strict=True)):
            ax.imshow(images[k], "gray", vmin=0, vmax=1.15 * np.quantile(images[k | 1], 0.998))
            ax.set_title(title, fontsize=10)
            ax.axis("off")
    figure.savefig("../docs/tomography-real.png", dpi=100)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with compute.threads(1):
        for part in sys.argv[1:]:
            globals()[part]()
