"""The forward model of diffraction tomography."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import scipy.fft

from napari_invprob.arrays import inner
from napari_invprob.costs import LeastSquares
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.estimation.robust import white_deviation
from napari_invprob.jobs.assembled import Assembly
from napari_invprob.jobs.components.noise_models import AutoNoise, GaussianNoise, NoiseModel
from napari_invprob.jobs.diffraction.fields import Approximation
from napari_invprob.jobs.imaging.models import Reading, Validation
from napari_invprob.operators import Operator
from napari_invprob.solvers import ConjugateGradient
from napari_invprob.steps import Steps, last_of

_FITTING = 15  # Iterations. They leave the misfit of a wrong approximation, and little else.
_HELD_OUT_VIEWS = 6  # One in so many.


class Scattering(Assembly):
    """A linear operator, and what makes the measured fields linear.

    `linear` does that for the data that were loaded at a place.
    """

    def __init__(
        self,
        operator: Operator,
        approximation: Approximation,
        linear: Callable[[np.ndarray, Mapping[str, int]], np.ndarray],
    ) -> None:
        super().__init__(operator, "YX", "YX", takes_complex=False)
        self.approximation, self._linear = approximation, linear

    def for_data(self, data: np.ndarray, where: Any) -> tuple[Self, np.ndarray]:
        return self, self._linear(data, where)

    def recorded(self, image: np.ndarray) -> np.ndarray:
        return self.approximation.field(self.operator(image))

    def misfit(self, field: np.ndarray) -> Steps[float]:
        """How far the field of the best real index is from a measured one."""
        linear = self.approximation.linear(field)
        fit = LeastSquares(np.nan_to_num(linear), np.isfinite(linear)) @ self.operator
        start = np.zeros(self.unknown_shape, np.float32)
        last = yield from last_of(ConjugateGradient(iterations=_FITTING).iterate(fit, start))
        return self.approximation.misfit(field, self.operator(last.x))

    def read(self, data: np.ndarray, noise: NoiseModel) -> Reading:
        """The noise is read from view to view, since the objective and a hologram's filter smooth
        it within one; and in the phase, since the amplitude may not have been measured."""
        seen = len(data) > 2 and white_deviation(np.where(np.isnan(data), np.nan, data.imag), 0)
        if isinstance(noise, AutoNoise) and seen:
            noise = GaussianNoise(sigma=max(seen, 1e-3 * float(np.nanstd(data))))
        return super().read(data, noise)

    def validation(self, data: np.ndarray, noise: NoiseLevel) -> Validation | None:
        """Whole views are held out, since a hologram's filter correlates the noise within one."""
        held = np.zeros(data.shape, bool)
        held[_HELD_OUT_VIEWS // 2 :: _HELD_OUT_VIEWS] = True
        if len(data) < 2 * _HELD_OUT_VIEWS:
            return super().validation(data, noise)
        judge = held & np.isfinite(data)

        def error(x: np.ndarray) -> float:
            """Through the ramp filter, the misfit of the views measures the image's error."""
            misfit = scipy.fft.fft(np.where(judge, self.operator(x) - data, 0)[held[:, 0]])
            return inner(misfit, misfit * abs(np.fft.fftfreq(data.shape[1])))

        return Validation(self, np.where(held, np.nan, data), 1 - held.mean(), error)
