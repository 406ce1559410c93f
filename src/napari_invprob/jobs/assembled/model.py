"""All that an image job needs of an instrument, from its operator alone."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from napari_invprob import screening
from napari_invprob.arrays import Shape, inner, is_complex, norm, real
from napari_invprob.errors import warn
from napari_invprob.estimation.noise import NoiseCurve, NoiseLevel
from napari_invprob.jobs.components.noise_models import NoiseModel
from napari_invprob.jobs.components.regularizers import Scales
from napari_invprob.jobs.imaging.models import HeldOutModel, Reading, Validation
from napari_invprob.operators import Map, Operator
from napari_invprob.operators.map import Chain

_HELD_OUT = 0.1
_MISFIT = 0.2
_FEWEST = 300  # Measurements, to hold some out.


class Assembly(HeldOutModel):
    def __init__(self, operator: Map, axes: str, image_axes: str, takes_complex: bool) -> None:
        self.operator, self.axes, self.image_axes = operator, axes, image_axes
        self.data_shape = operator.out_shape
        self.unknown_shape, self.takes_complex = operator.in_shape, takes_complex
        self.spacing = (1.0,) * min(len(image_axes), 3)
        self.tiled: Callable[[Shape], Assembly] | None = None
        """Gives the model of data of another shape, if the job states an overlap."""

    def for_region(self, shape: Shape, corner: Sequence[int] | None = None) -> Assembly:
        return self.tiled(shape) if self.tiled and shape != self.data_shape else self

    @property
    def spot_width(self) -> float | None:
        """The data are an image if an even field stays smooth in them, and a point stays in its
        place and compact."""
        shape = self.unknown_shape
        if not isinstance(self.operator, Operator) or self.takes_complex or self.gives_complex:
            return None
        if min(*shape[-2:], *self.data_shape[-2:]) < 16:
            return None
        even = self.operator(np.ones(shape, np.float32))
        bend = max(abs(np.diff(even, 2, axis=axis)).max() for axis in (-2, -1))
        if not (even > 0).all() or bend > 0.25 * even.max():
            return None
        point = np.zeros(shape, np.float32)
        point[*(n // 2 for n in shape[:-1]), 2 * shape[-1] // 3] = 1
        spot = abs(self.operator(point))
        *plane, y, x = np.unravel_index(spot.argmax(), spot.shape)
        height, width = spot.shape[-2:]
        if abs(y - height // 2) > 3 or x <= width // 2:
            return None
        near = spot[*plane, max(y - 10, 0) : y + 11, max(x - 10, 0) : x + 11]
        return screening.peak_width(spot) if near.sum() > 0.6 * spot[*plane].sum() else None

    @cached_property
    def gives_complex(self) -> bool:
        return is_complex(self.operator(np.ones(self.unknown_shape, self._dtype)))

    @property
    def _dtype(self) -> type:
        return np.complex64 if self.takes_complex else np.float32

    def for_data(self, data: np.ndarray, where: object) -> tuple[Self, np.ndarray]:
        return self, data.astype(np.complex64, copy=False) if self.gives_complex else data

    def start(self, data: np.ndarray) -> np.ndarray:
        x = _undone(self.operator, data)
        return np.array(x if self.takes_complex else real(x), self._dtype)

    def views(self, data: np.ndarray) -> dict[str, np.ndarray]:
        x = self.start(np.nan_to_num(data))
        return {"back-projection": abs(x) if self.takes_complex else x}

    def read(self, data: np.ndarray, noise: NoiseModel) -> Reading:
        known = np.nan_to_num(data)
        size = float(np.mean(abs(known), dtype=float)) or 1.0
        floor = NoiseLevel(1e-3 * size, gain=1e-6 * size)
        if noise.name == "auto":  # An offset can only be measured where the data are an image.
            noise = NoiseModel.choose(
                {"name": "gaussian", "offset": getattr(noise, "offset", 0) or 0}
            )
        level = noise.level(NoiseCurve([np.atleast_2d(data.real)]), floor, 1.0)
        x, deviation = self.start(known), np.sqrt(level.variance(abs(known)), dtype=np.float32)
        gradients = level.gain / np.maximum(deviation, level.gain) if level.gain else deviation
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), data.shape)
        gradient = norm(self.operator.jacobian_t(x, signs * gradients)) / x.size**0.5
        brightness = float(np.mean(abs(x), dtype=float)) or 1.0
        contrast = max(float(x.std()), 1e-3 * brightness)
        ratio = min(float(deviation.mean()) / (float(known.std()) or size), 1.0)
        return Reading(
            level, Scales(max(ratio, 1e-3) * contrast, contrast, brightness), 0.4 * gradient or 1.0
        )

    def judge(self, data: np.ndarray, prediction: np.ndarray, noise: NoiseLevel) -> None:
        known = np.isfinite(data)
        if np.count_nonzero(known) < _FEWEST:
            return
        misfit = np.mean(abs(data - prediction)[known] ** 2, dtype=float)
        parts = 2 if self.gives_complex else 1
        excess = misfit - 4 * parts * np.mean(noise.variance(abs(prediction[known])))
        if (share := (max(excess, 0) / (data[known].var() or np.inf)) ** 0.5) > _MISFIT:
            warn(
                f"The result misses the data by {share:.0%} of their contrast, far more than the"
                " noise explains: the model does not fit, or the solver is stuck.",
                "Check the model's settings, the constraint and any offset of the camera.",
                code="model-misfit",
            )

    def candidates(self, noise: NoiseLevel) -> tuple[str, ...]:
        return ("tv", "hessian") if isinstance(self.operator, Operator) else ("smooth-tv",)

    def validation(self, data: np.ndarray, noise: NoiseLevel) -> Validation | None:
        if np.count_nonzero(measured := np.isfinite(data)) < _FEWEST:
            return None
        held = measured & (np.random.default_rng(0).random(data.shape) < _HELD_OUT)

        known = (data - self.background)[held]

        def error(x: np.ndarray) -> float:
            misfit = self.operator(x)[held] + np.float32(noise.offset) - known
            return inner(misfit, misfit)

        return Validation(self, np.where(held, np.float32(np.nan), data), 1 - _HELD_OUT, error, 3.0)


def _undone(part: Map, data: np.ndarray) -> np.ndarray:
    """Back through each link: by the multiple of the adjoint that fits best, or by an inverse."""
    if isinstance(part, Chain):
        return _undone(part.inner, _undone(part.outer, data))
    if isinstance(part, Operator):
        back = part.adjoint(data)
        back = back / np.float32(norm(back) or 1)
        again = part(back)
        return back * np.float32(inner(again, data) / (inner(again, again) or 1))
    if inverse := part._inverse():
        return inverse(data)
    return data if part.in_shape == part.out_shape else np.full(part.in_shape, abs(data).mean())
