"""The settings of source finding, and what is measured to complete them."""

from __future__ import annotations

import math
import re
from collections.abc import Generator, Sequence
from dataclasses import replace
from itertools import product
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import BeforeValidator, Field
from scipy import ndimage, stats

from napari_invprob.analysis.noise import NoiseCurve, NoiseLevel
from napari_invprob.costs.groups import labels_of
from napari_invprob.errors import InputError
from napari_invprob.jobs.base import Scene, SceneJob, Separator
from napari_invprob.jobs.images import Images, planes_of
from napari_invprob.jobs.sources.kernels import Kernel, Shapes, Template, cleaned, gaussian
from napari_invprob.jobs.sources.learning import learn
from napari_invprob.jobs.sources.separation import Separation
from napari_invprob.settings import Choice, setting, several
from napari_invprob.solvers import FISTA
from napari_invprob.solvers.base import iterations_setting, tol_setting
from napari_invprob.solvers.fista import Momentum, momentum_setting
from napari_invprob.stack import Stack

Sigmas = Annotated[
    tuple[Annotated[float, Field(ge=0.2, le=1000)], ...] | None, BeforeValidator(several)
]
Scales = Annotated[tuple[Annotated[float, Field(ge=0.2, le=10)], ...], BeforeValidator(several)]

_WIDEST = 30.0  # Pixels: σ of a source.
_FALSE_SHARE, _FALSE_ALONE = 0.01, 0.005  # Noise peaks to expect: of the count, and with none.
_LEAST = 3.3
_QUIETEST = 1e-3  # Of the contrast.


class Penalty(Choice):
    noun = "method"
    options: ClassVar[dict[str, type[Penalty]]] = {}


class ByGroup(Penalty):
    """A place is priced once for each group of kernels, so its kernels mix freely."""

    name = "group"
    label = "Group sparsity"


class ByKernel(Penalty):
    """Plain convolutional ℓ1: each kernel at each place has its own price."""

    name = "l1"
    label = "ℓ1"


Penalty.register(ByGroup, ByKernel)


class SourceFinding(SceneJob):
    """Find stars, spots or cells, and part them from the background."""

    name = "sources"
    label = "Source finding"
    suffix = "sources"

    sigmas: Sigmas = setting(
        None,
        "Gaussians",
        "The σ of each Gaussian kernel, as in 1,2,5. With no kernels given, their shape and widths"
        " are learnt from the image.",
        unit="px",
        blank="from the image",
    )
    kernels: Images = setting((), "Cut-outs", "Images of single sources, to use as kernels.")
    scales: Scales = setting(
        (), "Rescaled by", "Adds copies of each cut-out, as in 1.33,2.", blank="none"
    )
    groups: str | None = setting(
        None,
        "Groups",
        "Kernels that may share a source, as in 1;2;3,4,5. They are numbered from 1: cut-outs, each"
        " followed by its copies, and then Gaussians. A kernel in no group is background.",
        blank="all in one",
    )
    background_sigmas: Sigmas = setting(
        None,
        "Background σ",
        "Wide Gaussian kernels that are not penalised, as in 50. Without background kernels, a"
        " smooth surface is fitted.",
        unit="px",
        blank="a surface",
    )
    method: Penalty = setting("group", "Method", "What a source costs.")
    background_step: float | None = setting(
        None,
        "Background step",
        "Between the knots of the surface.",
        unit="px",
        blank="from the spots",
        advanced=True,
        ge=4,
    )
    weighting: Literal["noise", "uniform"] = setting(
        "noise", "Weighting", "Weigh pixels by their noise, or all the same.", advanced=True
    )
    weights: Images = setting(
        (), "Weights", "An image of further weights; 0 masks a pixel.", advanced=True
    )
    saturation: float | None = setting(
        None,
        "Saturation",
        "Pixels at or above it are masked.",
        unit="ADU",
        blank="none",
        advanced=True,
    )
    momentum: Momentum = momentum_setting()
    iterations: int = iterations_setting(300)
    tol: float = tol_setting(5e-3)

    def model_post_init(self, context: Any) -> None:
        if self.sigmas == () and not self.kernels:
            raise InputError("The dictionary is empty. Give a σ or a cut-out, or leave both out.")
        if self.scales and not self.kernels:
            raise InputError("There is no cut-out to rescale. Give one, or leave the scales out.")
        if self.groups and not (self.sigmas or self.kernels):
            raise InputError("Groups need kernels to number. Give Gaussians or cut-outs.")

    def instrument(self) -> SceneJob:
        return self.replace(method="group")

    def masked(self, image: np.ndarray) -> np.ndarray:
        return (
            image if self.saturation is None else np.where(image < self.saturation, image, np.nan)
        )

    def pixel_weights(self, shape: tuple[int, ...]) -> np.ndarray | None:
        if not (planes := planes_of(self.weights)):
            return None
        if len(planes) > 1 or planes[0].shape != shape:
            raise InputError(
                f"The weights are {len(planes)} image(s) of shape {planes[0].shape}. Give one of"
                f" shape {shape}."
            )
        if not (planes[0] >= 0).all():
            raise InputError("Some weights are negative or not finite. Use 0 to mask a pixel.")
        return planes[0]

    def _given_shapes(self, reach: int) -> Shapes | None:
        kernels = []
        for patch in planes_of(self.kernels):
            template = Template.of(pixels := cleaned(patch))
            kernels.append(Kernel(pixels, template))
            kernels += [Kernel(template.kernel(s, rank=None), template, s) for s in self.scales]
        sigmas = dict(enumerate(self.sigmas or (), len(kernels)))
        kernels += [Kernel(gaussian(sigma, reach), None) for sigma in sigmas.values()]
        if not kernels:
            return None
        groups = [list(range(len(kernels)))] if self.groups is None else _numbers(self.groups)
        labels = labels_of(groups, len(kernels), first=int(self.groups is not None))
        for k, kernel in enumerate(kernels):
            if labels[k] >= 0 and sigmas.get(k, 0) > _WIDEST:
                raise InputError(
                    f"σ = {sigmas[k]:g} is too wide for a source, which takes up to {_WIDEST:g}."
                    " Make it a background kernel (--background-sigmas), or bin the image."
                )
            own = None if labels[k] < 0 else kernel.template or Template.of(kernel.pixels)
            kernels[k] = replace(kernel, template=own)
        return Shapes(kernels, [np.flatnonzero(labels == g).tolist() for g in range(len(groups))])

    def calibrate(
        self, stack: Stack, tiles: Sequence[np.ndarray]
    ) -> Generator[None, None, Separation]:
        reach, noise = max(stack.sizes[axis] for axis in "YX"), self._noise(tiles)
        shapes = self._given_shapes(reach)
        if shapes is None:
            rough = noise.scaled(_excess(tiles, noise, 1.5))
            shapes = yield from learn(tiles, rough, self.background_step)
        spacing = self.background_step or max(
            4 * (max(shapes.widths) + np.median(shapes.widths)), 12
        )
        excess = _excess(tiles, noise, float(np.median(shapes.widths)))
        solver = FISTA(iterations=min(self.iterations, 60), tol=0.02)
        trial = Separation(shapes, noise.scaled(excess), solver, spacing, significance=_LEAST)
        scenes = []
        for tile in tiles:
            scenes.append((yield from _quietly(trial.separate(tile, None, trial.lam, None))))
        if excess == 1:  # Sharp spots pass for noise until they are fitted.
            fits = [
                np.nan_to_num(t - scene.state.misfit)
                for t, scene in zip(tiles, scenes, strict=True)
            ]
            trial = replace(trial, noise=self._noise(tiles, fits))
        found = np.concatenate([scene.columns["significance"] for scene in scenes if scene.columns])
        share = sum(tile.size for tile in tiles) / (stack.sizes["Y"] * stack.sizes["X"])
        wide = [Kernel(gaussian(sigma, reach), None) for sigma in self.background_sigmas or ()]
        return replace(
            trial,
            shapes=replace(shapes, kernels=[*shapes.kernels, *wide]),
            solver=FISTA(iterations=self.iterations, tol=self.tol, momentum=self.momentum),
            uniform=self.weighting == "uniform",
            significance=_significance(found, sum(t.size for t in tiles), share, shapes),
        )

    def _noise(self, tiles: Sequence[np.ndarray], fits: Sequence[np.ndarray] = ()) -> NoiseLevel:
        values = np.concatenate([tile[np.isfinite(tile)] for tile in tiles])
        values = values if values.size else np.zeros(1)
        curve = NoiseCurve(tiles, fits)
        found = curve.gaussian() if self.weighting == "uniform" else curve.best()
        dark = float(np.quantile(values, 0.02))
        floor = _QUIETEST * (float(values.std()) or abs(dark) or 1.0)
        # Anchored at the darkest level, so that the variance never comes near zero.
        return NoiseLevel(
            max(float(found.variance(dark)) ** 0.5, floor, found.gain / 2), found.gain, dark
        )

    def separator(self, calibration: Any) -> Separator:
        return replace(calibration, jointly=self.method.name == "group")


def _numbers(text: str) -> list[list[int]]:
    if not re.fullmatch(r"[\d,;\s]*\d[\d,;\s]*", text):
        raise InputError(f"Cannot understand the groups {text!r}. Write them as in 1;2;3,4,5.")
    return [
        numbers for part in text.split(";") if (numbers := [*map(int, re.findall(r"\d+", part))])
    ]


def _quietly(steps: Generator[Scene | None, None, Scene]) -> Generator[None, None, Scene]:
    try:
        while True:
            next(steps)
            yield
    except StopIteration as end:
        return end.value


def _excess(tiles: Sequence[np.ndarray], noise: NoiseLevel, width: float) -> float:
    """How many times more variance there is at the scale of a spot than white noise would have.

    Resampled images and rough backgrounds have more, even in their quietest parts. So has a crowd
    of sources, but that is skewed upwards, as noise is not.
    """
    white = np.random.default_rng(0).standard_normal((256, 256))
    for scale, share in product(dict.fromkeys((max(width, 1.0), 1.0)), (0.3, 0.06)):
        quiet = _quietest(tiles, noise, scale, share)
        if quiet.size > 100 * scale**2 and quiet.any() and stats.skew(quiet) < 0.2:
            excess = quiet.var() / _quietest([white], NoiseLevel(1.0), scale, share).var()
            return float(excess) if excess > 1.5 else 1.0
    return 1.0


def _quietest(
    tiles: Sequence[np.ndarray], noise: NoiseLevel, scale: float, share: float
) -> np.ndarray:
    """The band-pass response, over the white noise, in the `share` of places where it is least."""
    responses, energies = [], []
    for tile in tiles:
        smooth = ndimage.gaussian_filter(tile, scale, truncate=3)
        response = smooth - ndimage.gaussian_filter(tile, 2 * scale, truncate=3)
        response /= np.sqrt(noise.variance(smooth))
        usable = abs(response) > 1e-5  # Not masked, and not padding.
        responses.append(response[usable])
        energy = ndimage.gaussian_filter(np.where(usable, response**2, 0), 3 * scale)
        energies.append(energy[usable] / ndimage.gaussian_filter(usable * 1.0, 3 * scale)[usable])
    response, energy = np.concatenate(responses), np.concatenate(energies)
    return response[energy <= np.quantile(energy, share)].astype(float) if energy.size else energy


def _significance(found: np.ndarray, pixels: int, share: float, shapes: Shapes) -> float:
    """The least at which noise would add only a small share to what is found. Its peaks are counted
    by Rice's formula, and the range of widths about doubles them."""
    for least in np.arange(_LEAST, 8, 0.05):
        false = (
            pixels * least * math.exp(-(least**2) / 2) / ((2 * np.pi) ** 1.5 * shapes.narrowest**2)
        )
        if false <= max(_FALSE_SHARE * np.count_nonzero(found > least), _FALSE_ALONE * share):
            break
    return float(least)
