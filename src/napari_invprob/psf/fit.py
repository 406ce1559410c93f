"""The pupil of a microscope, fitted to the image of a bead or to a stack of any specimen.

Both fits move through the same `Point`s by the same least squares. They differ in their residual,
and in how much a term has to gain.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft

from napari_invprob.estimation.optimization import DerivativeFreeFit, Point
from napari_invprob.estimation.spectra import radii
from napari_invprob.psf.aberrations import MODES
from napari_invprob.psf.base import Sampling
from napari_invprob.psf.gibson_lanni import Confocal, TwoPhoton, Widefield
from napari_invprob.psf.interpolation import window_at
from napari_invprob.psf.widths import widths
from napari_invprob.steps import Steps

# A fair step of each term, in wavelengths.
_UNITS = {"mismatch": 0.08} | dict.fromkeys(MODES, 0.05) | {"spherical": 0.04}

_PLACE = ("z", "y", "x")
_FIRST = (*_PLACE, "na", "blur", "apodization", "mismatch", "spherical")
_ALL = (*_FIRST, *(mode for mode in MODES if mode not in _FIRST))
_RIM = 3  # Voxels around the window, from which a shift or the bead's size brings light in.

# These five are of the logarithm of the misfit.
_RIDGE = 0.001  # What a step of one unit has to gain.
CLEAR = 0.015
"""What a fit to a specimen has to gain to replace the nominal optics, or to take more terms."""
_PLAIN = 0.1  # The same for sectioning, which fits a little better even where there is none.
_EXPLAINED = 0.2  # A misfit below this leaves no room for further terms.
_CUT = 0.6  # What a cone that ends has to gain.
_FURTHER = ("astigmatism", "astigmatism45", "coma_x", "coma_y")


@dataclass(frozen=True)
class Pupils:
    """The PSFs around a nominal one, by points whose numbers have 1 as a fair step."""

    nominal: Widefield
    sampling: Sampling
    thickness: float = 1.0
    """The length in µm along Z over which slopes and fading count."""
    reach: float = 0.0
    """The defocus in µm at which the cone ends, if it does."""

    def at(self, point: Point) -> Widefield:
        na, wavelength = self.nominal.optics(self.sampling)
        terms = {name: point.get(name, 0) * unit * wavelength for name, unit in _UNITS.items()}
        terms["apodization"] = 0.4 * point.get("apodization", 0)
        terms["blur"] = 0.08 * wavelength / na * abs(point.get("blur", 0))
        terms["sectioning"] = math.sqrt(abs(point.get("fading", 0))) / self.thickness
        terms["reach"] = self.reach
        terms["mismatch_slope"] = point.get("slope", 0) * 0.1 * wavelength / self.thickness
        highest = max(0.98 * self.nominal.pupil(na).immersion, na)
        return self.nominal.with_pupil(
            min(na * math.exp(0.05 * point.get("na", 0)), highest), terms
        )


def log_misfit(residual: np.ndarray) -> float:
    return math.log(np.mean(residual**2, dtype=float))


class PupilFit(NamedTuple):
    psf: Widefield
    misfit: float
    """The norm of what is left of the bead's image beyond its noise, over that of the image."""


def sphere_transfer(shape: Sequence[int], steps: Sequence[float], diameter: float) -> np.ndarray:
    """The spectrum of a filled bead, in the layout of `rfftn`. Lengths are in nm."""
    u = np.maximum(np.pi * diameter * radii(tuple(shape), steps), 1e-3)
    return (3 * (np.sin(u) - u * np.cos(u)) / u**3).astype(np.float32)


def without_bead(image: np.ndarray, steps: Sequence[float], diameter: float) -> np.ndarray:
    """The image that a point would have given, as far as a damped inverse filter restores it."""
    transfer = sphere_transfer(image.shape, steps, diameter)
    inverse = 1.02 * transfer / (transfer**2 + 0.02)
    return scipy.fft.irfftn(scipy.fft.rfftn(image) * inverse, image.shape)


def fit_to_bead(
    bead: np.ndarray, nominal: Widefield, sampling: Sampling, diameter: float = 0
) -> Steps[PupilFit]:
    """Fit the NA and the aberrations to a ZYX `bead` whose peak is at `n // 2`.

    The round terms come first, and then all. Each pass takes its slopes from small steps anew.
    """
    model = _BeadModel(bead, nominal, sampling, diameter)
    fit = DerivativeFreeFit(model.residual, 2 * _RIDGE)
    for size in (0, -0.75, 0.75):
        yield from fit.evaluate({"mismatch": size, "blur": 0.5})
    for names in (_FIRST, _ALL):
        for _ in range(10):
            before = fit.cost
            fit.forget()
            yield from fit.probe(dict.fromkeys(names, 0.05))
            yield from fit.descend(4, 0.002)
            if before - fit.cost < 0.02:
                break
    return PupilFit(model.pupils.at(fit.best), model.misfit((yield from model.residual(fit.best))))


class _BeadModel:
    """The bead's image for a point, which also holds its place in half voxels."""

    def __init__(
        self, bead: np.ndarray, nominal: Widefield, sampling: Sampling, diameter: float
    ) -> None:
        self.pupils = Pupils(nominal, sampling)
        along, *across = widths(bead)
        reach = np.ceil([2.5 * along, 5.5 * max(across), 5.5 * max(across)]).astype(int)
        self.radii = list(np.minimum(reach, np.array(bead.shape) // 2))
        self.data = window_at(bead, np.array(bead.shape) // 2, self.radii)[0] / bead.max()
        self.weights = 1 / np.sqrt(np.maximum(self.data, 0) + np.float32(0.03))
        sizes = {axis: radius + _RIM for axis, radius in zip("ZYX", self.radii, strict=True)}
        self.sampling, self.diameter = replace(sampling, sizes=sizes), diameter
        self._image = lru_cache(4)(self._image_of)

    def _image_of(self, psf: Widefield) -> np.ndarray:
        kernel = psf.kernel(self.sampling)
        if not self.diameter:
            return kernel
        steps = [self.sampling.step(axis) for axis in "ZYX"]
        transfer = sphere_transfer(kernel.shape, steps, self.diameter)
        return scipy.fft.irfftn(scipy.fft.rfftn(kernel) * transfer, kernel.shape)

    def residual(self, point: Point) -> Steps[np.ndarray]:
        """The weighted misfit, at the best brightness and background."""
        image = self._image(self.pupils.at(point))
        yield
        centre = np.array(image.shape) // 2 + [0.5 * point.get(name, 0) for name in _PLACE]
        shape = window_at(image, centre, self.radii)[0] / image.max()
        design = np.stack([(shape * self.weights).ravel(), self.weights.ravel()], axis=1)
        target = (self.data * self.weights).ravel()
        return target - design @ np.linalg.lstsq(design, target)[0]

    def misfit(self, residual: np.ndarray) -> float:
        left = residual.reshape(self.data.shape) / self.weights
        # Noise is all but independent from voxel to voxel, and so drops out of this product.
        shared = max(np.sum(left[1:] * left[:-1]), np.sum(left[..., 1:] * left[..., :-1]), 0)
        return float(np.sqrt(shared / np.sum(self.data**2)))


def fit_to_specimen(
    pupils: Pupils, residual: Callable[[Widefield], Steps[np.ndarray]], nominal: np.ndarray
) -> Steps[tuple[Widefield, float]]:
    """The PSF with the least `residual`, and its cost. `nominal` is the nominal PSF's residual.

    Terms come in groups, each of which has to earn its place.
    """

    def round_terms(pupils: Pupils, first: np.ndarray) -> Steps[DerivativeFreeFit]:
        # An NA above the nominal one would only make up for the binning.
        fit = DerivativeFreeFit(lambda at: residual(pupils.at(at)), _RIDGE, ("na", "fading"))
        fit.add({}, first)
        yield from fit.walk("mismatch")
        sign = math.copysign(1, fit.best.get("mismatch", 1))
        yield from fit.probe({"spherical": sign, "na": -1, "apodization": -1})
        yield from fit.descend(6, 0.002)
        return fit

    def cut_at(share: float) -> Steps[float]:
        cut = replace(pupils, reach=share * pupils.thickness)
        return log_misfit((yield from residual(cut.at(fit.best))))

    fit = yield from round_terms(pupils, nominal)
    cone, endless = not isinstance(pupils.nominal, Confocal | TwoPhoton), fit.cost
    if cone and endless > _CUT and (share := (yield from _reach(cut_at, endless))):
        pupils = replace(pupils, reach=share * pupils.thickness)
        fit = yield from round_terms(pupils, (yield from residual(pupils.at({}))))
    if abs(fit.best.get("mismatch", 0)) > 0.5:
        yield from fit.extend([{"slope": -1}, {"slope": 1}], 4, CLEAR)
    if cone and fit.cost > _EXPLAINED:
        yield from fit.extend([{"fading": -2}], 3, _PLAIN)
    if fit.cost > _EXPLAINED:
        yield from fit.extend([{name: 0.7} for name in _FURTHER], 3, CLEAR)
    # A wrong pupil has made the cone seem shorter.
    if pupils.reach and (share := (yield from _reach(cut_at, endless))):
        pupils = replace(pupils, reach=share * pupils.thickness)
    return pupils.at(fit.best), fit.cost


def _reach(cost: Callable[[float], Steps[float]], endless: float) -> Steps[float]:
    """The share of the thickness at which the cone ends, or 0 if none beats the `endless` cost.

    Any shorter cone fits as well, since the specimen can stand in for the rest. So this is the
    longest one before the cost shoots up.
    """
    low, high = 0.2, 0.84
    if (gain := endless - (floor := (yield from cost(low)))) < _CUT:
        return 0.0
    while high - low > 0.03:
        middle = (low + high) / 2
        fits = (yield from cost(middle)) < floor + 0.06 * gain
        low, high = (middle, high) if fits else (low, middle)
    steep = (yield from cost(low + 0.17)) > floor + 0.3 * gain
    return low if steep else 0.0
