"""One image's objective, from the components that a recipe names."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import ndimage

from napari_invprob.arrays import Array, to_numpy
from napari_invprob.costs import Cost, KullbackLeibler, LeastSquares
from napari_invprob.costs.censored import Censored
from napari_invprob.costs.data_term import DataTerm
from napari_invprob.costs.implicit import Unrolled
from napari_invprob.devices import mover
from napari_invprob.estimation.filling import filled
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.jobs.components.constraints import Constraint, Positive, Unconstrained
from napari_invprob.jobs.components.regularizers import Regularizer
from napari_invprob.jobs.imaging.channel import Channel
from napari_invprob.jobs.imaging.models import ForwardModel, SureModel
from napari_invprob.learned.restoration import Restoration
from napari_invprob.learned.stages import STAGES, Estimate
from napari_invprob.operators import Map, RealValued
from napari_invprob.screening.response import Response
from napari_invprob.solvers import MLEM, AutoSolver, Solver
from napari_invprob.steps import Steps, last_of

_PILOT_ITERATIONS = 15
_LOCAL = 5  # Pixels: the side of the square whose mean gives a pixel's variance.
_REGION = 24  # Pixels: over regions this wide the light is restored. At 2 photons, that errs by 2%.


@dataclass(frozen=True, eq=False)
class Problem[M: ForwardModel]:
    """D(Hx, y) + λ R(x) under a constraint, for an unknown x that is the image less the offset.

    It is frozen, so what it caches cannot go stale. `dataclasses.replace` gives another.
    """

    data: np.ndarray
    """The data y, in single precision, with NaN where they are unmeasured."""
    channel: Channel
    regularizer: Regularizer
    constraint: Constraint
    model: M
    """The model H of these very data."""
    saturated: np.ndarray | None = None
    """True where the data are only lower bounds."""
    pilot: np.ndarray | None = None
    """A first reconstruction, to which the regularizer adapts."""
    precision: np.ndarray | None = None
    """The variance that `noise` gives each value, over its own, where pixels differ."""
    move: Callable[[np.ndarray], Array] | None = field(default_factory=mover, init=False)
    """It takes arrays to the device that solves, if that is not NumPy's."""

    @property
    def noise(self) -> NoiseLevel:
        return self.channel.noise

    @cached_property
    def measured(self) -> np.ndarray:
        return np.isfinite(self.data)

    @property
    def exact(self) -> np.ndarray:
        """Where the data are measured, and more than lower bounds."""
        return self.measured if self.saturated is None else self.measured & ~self.saturated

    @cached_property
    def unmeasured(self) -> int:
        return self.data.size - int(np.count_nonzero(self.measured))

    @property
    def background(self) -> float:
        """Counts plus read² / gain have the variance of photon noise and read noise together."""
        return self.noise.read**2 / self.noise.gain if self.noise.gain else 0.0

    @property
    def offset(self) -> np.float32:
        """The offset of the image, which has that of the data only if they are an image too."""
        return np.float32(self.noise.offset if self.model.aligned else 0)

    @property
    def bounded(self) -> bool:
        """Whether the constraint makes a complex unknown real."""
        return self.model.takes_complex and not isinstance(self.constraint, Unconstrained)

    def own_model(self) -> Steps[M]:
        """The model for these very data. Without a regularizer the path of the solver is the
        method, so that keeps the plain one."""
        if self.regularizer.trained or not self.prior.terms:
            return self.model
        return (yield from self.model.for_signal(self.signal, self.exact))

    def changed(self, **fields: Any) -> Self:
        """The problem with these fields. If it has them already, it keeps what it has cached."""
        same = all(getattr(self, name) is value for name, value in fields.items())
        return self if same else replace(self, **fields)

    def through(self, response: Response, window: tuple[slice, slice]) -> Self:
        """The problem of data that were evened by this part of a camera's response."""
        level = ndimage.uniform_filter(self.signal, _LOCAL, axes=(-2, -1)) + self.offset
        return replace(self, precision=response.precision(level, window, self.noise))

    def with_data(self, data: np.ndarray) -> Self:
        return replace(self, data=data, saturated=None)

    @cached_property
    def signal(self) -> np.ndarray:
        """The data less the offset. An unmeasured pixel of an image is filled in from the measured
        ones, and any other unmeasured value to zero."""
        signal = self.data - self.noise.offset if self.noise.offset else self.data
        if not self.unmeasured:
            return signal
        if self.unmeasured == signal.size or not self.model.aligned:
            return np.nan_to_num(signal)
        return filled(signal)

    @property
    def clipped(self) -> int:
        """How many pixels are too low to be photon counts, and so are taken as none."""
        if not self.noise.gain:
            return 0
        slack = self.channel.automatic * self.noise.gain / 2  # A fitted offset errs by so much.
        return int(np.count_nonzero(self.data < self.noise.offset - self.background - slack))

    @property
    def cut_off(self) -> bool:
        """Whether more of the data lie below a non-negativity constraint than noise explains."""
        if self.noise.gain or not self.model.aligned or not isinstance(self.constraint, Positive):
            return False
        return bool(np.mean(self.signal < -4 * self.noise.read) > 0.02)

    def moved(self, values: np.ndarray) -> Array:
        return self.move(values) if self.move else values

    @cached_property
    def operator(self) -> Map:
        own = self.model.operator
        return own @ RealValued(own.in_shape) if self.bounded else own

    @cached_property
    def fit(self) -> Cost:
        term = self._data_term()
        if self.saturated is not None and not self.channel.robust:
            term = Censored(term, self.saturated)
        if self._whitens and isinstance(self.model, SureModel):
            return term @ self.model.filtered(self.channel.spectrum.whitening())
        return term @ self.operator

    @property
    def _whitens(self) -> bool:
        return self.channel.automatic and not self.channel.spectrum.white

    def _data_term(self) -> DataTerm:
        weights, added = self.measured if self.unmeasured else None, self.model.background
        signal, measured = self.signal, self.measured
        if self.precision is not None:
            weights = measured = self.measured * self.precision
        if self.saturated is not None:
            # Light at the ceiling itself saturates a pixel only half of the time. With the bound
            # one deviation higher, the pull on the prediction is about that of Tobin's likelihood.
            deviation = np.sqrt(self.noise.variance(self.data), dtype=np.float32)
            signal = np.where(self.saturated, signal + deviation, signal)
        if self._whitens:
            # Whitened counts may be negative, so the likelihood gives way to its quadratic model.
            if self.noise.gain:
                light = ndimage.uniform_filter(signal, _LOCAL, axes=(-2, -1)) + self.background
                weights = measured / np.maximum(light, np.float32(self.noise.gain / _LOCAL))
            return LeastSquares(self.moved(self.channel.spectrum.whitened(signal - added)), weights)
        if not self.noise.gain:
            signal = signal - added if np.any(added) else signal
            if self.channel.robust:
                if self.saturated is not None:
                    weights = measured * ~self.saturated
                term, deviations = self.channel.robust
                return term(self.moved(signal), deviations * self.noise.read, weights)
            return LeastSquares(self.moved(signal), weights)
        if np.min(added) < 0:  # Light that the operator adds in error goes into the counts, too.
            signal, added = signal - np.minimum(added, 0), np.maximum(added, 0)
        counts = self.moved(np.maximum(signal + self.background, 0))
        return KullbackLeibler(counts, self.background + added, weights)

    @cached_property
    def bounds(self) -> Cost:
        return self.constraint.cost(float(self.offset))

    @cached_property
    def restoration(self) -> Restoration:
        """The problem as the trained network takes it."""
        assert isinstance(self.model, SureModel)
        precision = self.measured * np.float32(1 if self.precision is None else self.precision)
        saturated = np.asarray(False if self.saturated is None else self.saturated)
        known = self.model.kernel, self.noise, self.channel.spectrum
        return Restoration(self.signal, precision, saturated, *known, self.moved)

    @cached_property
    def prior(self) -> Cost:
        if self.regularizer.trained:

            def stages(lam: float) -> Iterator[tuple[Array, Estimate]]:
                for estimate in self.restoration.estimates(lam):
                    yield self.moved(self.model.unknown(estimate.image)), estimate

            return Unrolled(stages, STAGES + 1)
        scales = replace(self.channel.scales, pilot=self.pilot)
        return self.regularizer.cost(self.model.unknown_shape, self.model.spacing, scales)

    def make_pilot(self, share: float = 1.0) -> Steps[np.ndarray | None]:
        """Any `pilot` that the regularizer needs. The data are a `share` of the channel's."""
        if not (guide := self.regularizer.guide()):
            return None
        lam = self.channel.first_guess(guide) * share**0.5
        objective = replace(self, regularizer=guide).objective(lam)
        solver: Solver = MLEM(iterations=_PILOT_ITERATIONS)
        if solver.objection(objective):
            solver = AutoSolver(iterations=_PILOT_ITERATIONS)
        return (yield from last_of(solver.iterate(objective, solver.cold_start(self.start())))).x

    def objective(self, lam: float) -> Cost:
        return self.fit + lam * self.prior + self.bounds

    def start(self, image: np.ndarray | None = None) -> np.ndarray:
        """A first estimate, from the data or from an earlier result."""
        if image is None and self.pilot is not None:
            return self.pilot
        if image is not None and self.unmeasured and self.model.aligned:
            # A result is 0 in padding.
            image = np.where(self.measured | (image != 0), image, self.signal + self.offset)
        x = (
            self.model.start(self.signal)
            if image is None
            else self.model.unknown(image - self.offset)
        )
        return self.moved(np.ascontiguousarray(x.real) if self.bounded else x)

    def image(self, x: np.ndarray, factor: np.ndarray | None = None) -> np.ndarray:
        image = self.model.image(to_numpy(x))
        image = (image if factor is None else factor * image) + self.offset
        # The fit goes below zero where the data were cut off, but they say little of how far.
        return np.maximum(image, 0) if self.channel.clipped else image

    def prediction(self, x: np.ndarray) -> np.ndarray:
        """The data that `x` would give without noise."""
        return to_numpy(self.operator(x)) + (np.float32(self.noise.offset) + self.model.background)

    def lost_light(self, prediction: np.ndarray) -> np.ndarray | None:
        """The smooth factor that gives each region of a result the light that its data have.

        At the minimum of the Poisson term plus a penalty of degree one, ΣHx falls short of Σy by
        about λR(x), and most in dim regions. The factor is G ∗ y / G ∗ Hx, for a wide tent G.
        """
        counts = self.channel.automatic and self.noise.gain and self.prior.terms
        if not (counts and isinstance(self.constraint, Positive)):
            return None
        fitted, seen = prediction - self.offset, self.signal
        if self.saturated is not None:
            seen = np.where(self.saturated, np.maximum(seen, fitted), seen)
        sides = [max(round(_REGION / step), 1) for step in self.model.spacing]
        seen, fitted = (
            ndimage.uniform_filter(ndimage.uniform_filter(self.measured * light, sides), sides)
            for light in (seen, fitted)
        )
        # Less than one photon in the region tells nothing.
        least = np.float32(self.noise.gain / math.prod(sides))
        return np.minimum((np.maximum(seen, 0) + least) / (np.maximum(fitted, 0) + least), 2)

    def residual(self, prediction: np.ndarray) -> np.ndarray:
        """The data less the prediction, in units of the noise."""
        # Under a tenth of a photon, one count would pass for a gross misfit.
        variance = np.maximum(self.noise.variance(prediction.real), 0.1 * self.noise.gain**2)
        variance = variance if self.precision is None else variance / self.precision
        misfit = self.channel.spectrum.whitened(self.data - prediction)
        residual = misfit / np.sqrt(variance, dtype=np.float32)
        return residual if self.saturated is None else np.where(self.saturated, np.nan, residual)
