"""What defects cost, with and without screening, on real images and movies.

python defects.py [images] [movies] [spots] [noise] [samples] [time] [figure]

Each score is taken away from the defect, and compared with the clean data's in the same place.
"""

import sys
import time
from pathlib import Path

import numpy as np
from common import DATA, PIXEL_UM, airy, kernel_of, real_images
from matplotlib.figure import Figure
from scipy import ndimage
from scipy.signal import fftconvolve

import napari_invprob as invprob
from napari_invprob import screening
from napari_invprob.engine.plan import Plan
from napari_invprob.errors import findings_to
from napari_invprob.metrics.matching import match, match_sources
from napari_invprob.samples.catalogue import SAMPLES
from napari_invprob.screening import Defect
from napari_invprob.simulate import phantoms

SEEDS = (0, 1)
AWAY = 5  # Pixels from a wide defect.


def border(data, share, rng):
    y, x = np.indices(data.shape[-2:]) / np.reshape(data.shape[-2:], (2, 1, 1))
    area = (y < share * rng.uniform(0.8, 1.2)) | (x > 1 - share * rng.uniform(0.8, 1.2))
    return np.where(area, 0, data), area


def deskewed(data, share, rng):
    y, x = np.indices(data.shape[-2:]) / np.reshape(data.shape[-2:], (2, 1, 1))
    y = y if rng.random() < 0.5 else 1 - y
    area = (x < share * y) | (x > 1 - share * (1 - y))
    return np.where(area, 0, data), area


def masked(data, share, rng):
    y, x = np.indices(data.shape[-2:]) / np.reshape(data.shape[-2:], (2, 1, 1))
    area = np.hypot(y - rng.uniform(0.3, 0.7), x - rng.uniform(0.3, 0.7)) < share
    return np.where(area, np.nan, data), area


def _some(data, share, rng):
    pixels = data.shape[-2] * data.shape[-1]
    chosen = rng.choice(pixels, max(round(share * pixels), 3), replace=False)
    return np.isin(np.arange(pixels), chosen).reshape(data.shape[-2:])


def hot(data, share, rng):
    heights = np.ptp(data) * 10 ** rng.uniform(-0.5, 1, data.shape[-2:])
    return data + _some(data, share, rng) * heights, None


def dead(data, share, rng):
    return np.where(_some(data, share, rng), 0, data), None


def columns(data, count, rng):
    data, chosen = data.copy(), rng.choice(np.arange(4, data.shape[-1] - 4, 5), count, False)
    data[..., chosen[::2]] += 0.3 * np.ptp(data)
    data[..., chosen[1::2]] = 0
    return data, None


def rays(data, count, rng):
    data, span = data.copy(), np.ptp(data)
    for _ in range(count):
        *plane, y, x = (rng.integers(n) for n in data.shape)
        steps, angle = np.arange(rng.integers(1, 8)), rng.uniform(0, np.pi)
        y, x = (y + steps * np.sin(angle)).round(), (x + steps * np.cos(angle)).round()
        track = y.astype(int) % data.shape[-2], x.astype(int) % data.shape[-1]
        data[*plane, *track] += span * rng.uniform(1, 5) * rng.uniform(0.5, 1, steps.size)
    return data, None


def saturated(data, share, rng):
    level = np.quantile(data, 1 - share).round()
    return np.minimum(data, level), data >= level


DEFECTS = {
    "border": (border, (0.05, 0.25)),
    "deskewed": (deskewed, (0.1, 0.4)),
    "NaN disc": (masked, (0.05, 0.25)),
    "hot pixels": (hot, (0.0002, 0.003)),
    "dead pixels": (dead, (0.0002, 0.003)),
    "bad columns": (columns, (1, 4)),
    "cosmic rays": (rays, (3, 20)),
    "saturation": (saturated, (0.002, 0.02)),
}


def quietly(recipe, stack):
    with findings_to(lambda _: None):
        return invprob.run(recipe, stack)


def losses(title, cases, digits):
    """`cases` give a stack, its recipe, and the score of a result within a mask."""
    found = {name: ([], []) for name in DEFECTS}
    for seed, stack, recipe, score in cases:
        clean, data = quietly(recipe, stack), np.asarray(stack.data, np.float32)
        everywhere = np.ones(data.shape, bool)
        plain = score(quietly(recipe.replace(screen=False), stack), everywhere)
        codes = [finding["code"] for finding in clean.metadata["findings"]]
        print(f"{stack.name}: {score(clean, everywhere):.3f}, unscreened {plain:.3f}", codes)
        for name, (spoil, sizes) in DEFECTS.items():
            for size in sizes:
                spoilt, area = spoil(data, size, np.random.default_rng(seed))
                away = everywhere
                if area is not None:
                    away = everywhere & ~ndimage.maximum_filter(area, 2 * AWAY + 1, axes=(-2, -1))
                for screen, kept in zip((True, False), found[name], strict=True):
                    if screen or (seed == SEEDS[0] and size == sizes[0]):
                        result = quietly(recipe.replace(screen=screen), stack.replace(data=spoilt))
                        kept.append(score(clean, away) - score(result, away))
    print(f"\n| {title} | median | worst | worst of the small ones with `--no-screen` |")
    for name, (on, off) in found.items():
        row = (np.median(on), max(on), max(off))
        print(f"| {name} |", " | ".join(f"{loss:.{digits}f}" for loss in row), "|")


def _recorded(image, photons, seed=0):
    """The data of the middle of an image, the same without noise, and the truth."""
    middle = tuple(slice(n // 2 - 64, n // 2 + 64) for n in image.shape)
    light, rng = 20 + photons * image, np.random.default_rng(seed)
    blurred = fftconvolve(light, kernel_of(airy(), image.shape), "same")[middle]
    data = (2 * rng.poisson(blurred) + rng.normal(100, 3, blurred.shape)).round()
    return data, 100 + 2 * blurred, 100 + 2 * light[middle]


def _images():
    for name, image in list(real_images().items())[::2]:
        for seed in SEEDS:
            data, _, truth = _recorded(image, 1000, seed)

            def score(result, mask, truth=truth):
                return -10 * np.log10(np.mean((result.data - truth)[mask] ** 2))

            recipe = invprob.Recipe(job={"name": "deconvolve", "psf": airy()})
            yield seed, invprob.Stack(data, "YX", PIXEL_UM, name=name), recipe, score


def _within(table, mask, *places):
    index = [np.clip(p.astype(int), 0, n - 1) for p, n in zip(places, mask.shape, strict=True)]
    return table.select(mask[*index])


def _movies(frames=12):
    movie = np.asarray(invprob.read(DATA.parent / "smlm" / "tubes.tif").data)
    truth = invprob.read_points(DATA.parent / "smlm" / "tubes_truth.csv")
    truth = truth.select(truth["frame"] <= frames)

    def score(result, mask):
        tables = (
            _within(t, mask, t["frame"] - 1, t["y [nm]"] / 100, t["x [nm]"] / 100)
            for t in (result, truth)
        )
        return match(*tables, 100).jaccard

    for seed in SEEDS:
        stack = invprob.Stack(movie[:frames], "TYX", name="tubes")
        yield seed, stack, invprob.Recipe(job="localize", pixel_size=100), score


def _spots():
    folder = DATA.parent / "sources"
    image = invprob.read(folder / "fish_autofluorescent.tif").data
    places = np.loadtxt(folder / "fish_autofluorescent_truth.csv", delimiter=",", skiprows=1)
    x, y = places.T
    truth = invprob.Sources({"x [px]": x, "y [px]": y, "flux": np.ones_like(x)})

    def score(result, mask):
        tables = (_within(t, mask, t["y [px]"] + 0.5, t["x [px]"] + 0.5) for t in (result, truth))
        return match_sources(*tables, 3).f1

    for seed in SEEDS:
        stack = invprob.Stack(image, name="FISH")
        yield seed, stack, invprob.Recipe(job="sources"), score


def noise():
    """The dB that are lost to noise which is not the camera's, for a faint and a bright image."""
    recipe = invprob.Recipe(job={"name": "deconvolve", "psf": airy()})

    def solved(data, axes="YX"):
        return quietly(recipe, invprob.Stack(data, axes, PIXEL_UM)).data

    def loss(result, reference, truth):
        return 10 * np.log10(np.mean((result - truth) ** 2) / np.mean((reference - truth) ** 2))

    for name, photons in (("neuron", 60), ("microtubules", 300), ("pollen", 2000)):
        image = real_images()[name]
        data, blurred, truth = _recorded(image, photons)
        clean, level = solved(data), np.median(data)
        spoilt = {
            "lag": blurred + ndimage.convolve1d(data - blurred, [0.55, 0.28, 0.12, 0.05]),
            "Gaussian filter": ndimage.gaussian_filter(data, 0.7),
            "median filter": ndimage.median_filter(data, 3),
        }
        found = {kind: loss(solved(one), clean, truth) for kind, one in spoilt.items()}
        found["subtracted"] = loss(solved(data - level) + level, clean, truth)
        cut = (np.maximum(one - level, 0) for one in (data, clean, truth))
        found["clipped"] = loss(solved(next(cut)), *cut)
        frames = [_recorded(image, 10 * photons * 30 ** (-k / 7), k) for k in range(8)]
        series = solved(np.stack([frame[0] for frame in frames]), "TYX")
        found["bleached"] = max(
            loss(series[k], solved(frames[k][0]), frames[k][2]) for k in (0, 2, 5, 7)
        )
        print(name, {kind: round(float(db), 2) for kind, db in found.items()})


def samples():
    """The findings on the built-in samples, and how many of their values screening marks."""
    for name, sample in SAMPLES.items():
        made = sample.make()
        plan = Plan(made.data, made.recipe)
        sampler = plan.sampler(0)
        marks = (
            sampler.screened(at, plan.layout.axes)[1] for at in sampler.places(plan.layout.axes)
        )
        marked = sum(np.count_nonzero(flags & ~np.uint8(Defect.MISSING)) for flags in marks)
        recipe = made.recipe
        if recipe.job.framewise:
            recipe = recipe.replace(job=recipe.job.replace(frames=(1, 10)))
        findings = quietly(recipe, made.data).metadata["findings"]
        print(name, marked, [(finding["code"], finding["severity"]) for finding in findings])


def cost():
    """The share of a run's processor time that is spent in screening."""
    spent = [0.0]

    def timed(function):
        def call(*arguments, **keywords):
            started, before = time.process_time(), spent[0]
            result = function(*arguments, **keywords)
            spent[0] = before + time.process_time() - started
            return result

        return call

    screening.learn, screening.report = timed(screening.learn), timed(screening.report)
    screening.Screen.flags = timed(screening.Screen.flags)
    psf = {"name": "widefield", "na": 1.4, "wavelength": 520}
    for file, recipe in {
        "deconvolution/rat_neuron.tif": {"job": {"name": "deconvolve", "psf": psf}},
        "deconvolution/chromosomes.tif": {"job": {"name": "deconvolve", "psf": psf}},
        "smlm/scmos_real.tif": {"job": "localize", "pixel_size": 160},
        "smlm/af647_real.tif": {"job": "localize", "pixel_size": 160},
        "sources/spotiflow_hybiss_2d.tif": {"job": "sources"},
    }.items():
        stack, recipe = invprob.read(DATA.parent / file), invprob.Recipe(**recipe)
        quietly(recipe, stack.replace(data=stack.data[..., :48, :48]))  # It compiles.
        spent[0], started = 0.0, time.process_time()
        quietly(recipe, stack)
        total = time.process_time() - started
        print(f"{file}: {spent[0] / total:.1%} of {total:.1f} s")


def figure():
    """The picture of docs/screening.md."""
    rng, light = np.random.default_rng(0), 10 + 500 * phantoms.cell((160, 160), 3)
    data = 100.0 + rng.poisson(fftconvolve(light, kernel_of(airy(), light.shape), "same"))
    for spoil, size in ((saturated, 0.004), (hot, 0.0005), (rays, 3), (deskewed, 0.25)):
        data, _ = spoil(data, size, rng)
    stack, job = invprob.Stack(data, "YX", PIXEL_UM), {"name": "deconvolve", "psf": airy()}
    flags = ndimage.maximum_filter(screening.find(data), 2)
    panels = {
        "data": data,
        "defects": np.ma.masked_equal(flags, 0),
        "with --no-screen": quietly(invprob.Recipe(job=job, screen=False), stack).data,
        "default": quietly(invprob.Recipe(job=job), stack).data,
    }
    drawing = Figure((9, 2.5), layout="constrained")
    for axes, (title, image) in zip(drawing.subplots(1, 4), panels.items(), strict=True):
        axes.imshow(data if title == "defects" else image, "gray", vmin=80, vmax=450)
        if title == "defects":
            axes.imshow(np.ma.log2(image), "tab10", vmin=-0.5, vmax=9.5, interpolation="nearest")
        axes.set_title(title)
        axes.set_axis_off()
    drawing.savefig(Path(__file__).parents[1] / "docs" / "screening.png", dpi=90)


if __name__ == "__main__":
    parts = {
        "images": lambda: losses("deconvolution, dB lost", _images(), 2),
        "movies": lambda: losses("localization, Jaccard lost", _movies(), 1),
        "spots": lambda: losses("source finding, F1 lost", _spots(), 3),
        "noise": noise,
        "samples": samples,
        "time": cost,
        "figure": figure,
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
