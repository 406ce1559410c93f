"""The forward model of frames whose stripes were measured."""

import math
from collections.abc import Sequence
from copy import copy

import numpy as np

from napari_invprob import screening
from napari_invprob.arrays import Shape, binned, norm
from napari_invprob.errors import warn
from napari_invprob.estimation.noise import NoiseCurve, NoiseLevel
from napari_invprob.estimation.noise_spectrum import NoiseSpectrum, measure_noise
from napari_invprob.jobs.assembled import Assembly
from napari_invprob.jobs.components.noise_models import AutoNoise, GaussianNoise, NoiseModel
from napari_invprob.jobs.imaging.models import Reading, Validation
from napari_invprob.jobs.sim.estimation import find_stripes, refined, richest, without_gaps
from napari_invprob.jobs.sim.imaging import StripedImaging
from napari_invprob.steps import finished

_JUDGED = 96  # Pixels along a side.


class Striped(Assembly):
    """Frames under known stripes. With `drifts`, those of each image are measured again.
    If they are `hazy`, their light from out of focus is left out of the image."""

    operator: StripedImaging

    def __init__(self, imaging: StripedImaging, axes: str, drifts: bool, hazy: bool) -> None:
        super().__init__(imaging, axes, "YX", takes_complex=False)
        self.drifts, self.overlap = drifts, dict.fromkeys("YX", math.ceil(6 / imaging.cutoff))
        self.hazy = hazy

    def for_region(self, shape: Shape, corner: Sequence[int] | None = None) -> Striped:
        if shape == self.data_shape:
            return self
        imaging = self.operator.within(shape[1:], corner[1:] if corner else (0, 0))
        return Striped(imaging, self.axes, self.drifts, self.hazy)

    def candidates(self, noise: NoiseLevel) -> tuple[str, ...]:
        """Held-out data cannot see the terraces of total variation, which lie beyond the bands."""
        return ("hessian",)

    def validation(self, data: np.ndarray, noise: NoiseLevel) -> Validation | None:
        """λ is chosen on the part with the most detail."""
        frames, corner = richest(self._by_direction(data), _JUDGED)
        window = np.s_[:, corner[0] : corner[0] + _JUDGED, corner[1] : corner[1] + _JUDGED]
        part = copy(self.for_region((len(data), *frames.shape[2:]), [0, *corner]))
        part.background = np.broadcast_to(self.background, data.shape)[window]
        if self._noise(data)[1].white:
            return Assembly.validation(part, data[window], noise)
        return part.by_frames(data[window], noise)

    def _noise(self, data: np.ndarray) -> tuple[NoiseCurve, NoiseSpectrum]:
        frames = richest(self._by_direction(data), 2 * _JUDGED)[0]
        return measure_noise(list(frames[:, 0]), binned(self.operator.kernel, (2, 2)))

    def read(self, data: np.ndarray, noise: NoiseModel) -> Reading:
        """Noise that is correlated, as after interpolation, counts as it is in the pass band."""
        if isinstance(noise, AutoNoise) and not self._noise(data)[1].white:
            curve, spectrum = measure_noise(list(self._by_direction(data)[:, 0]))
            sigma = curve.gaussian().read * spectrum.excess**0.5
            noise = GaussianNoise(sigma=sigma or None, offset=noise.offset or 0)
        return super().read(data, noise)

    def by_frames(self, data: np.ndarray, noise: NoiseLevel) -> Validation:
        """One frame of each direction is held out, for noise that neighbours would give away."""
        held, directions = np.zeros(data.shape, bool), np.arange(len(self.operator.stripes))
        frames = self._by_direction(held)
        frames[directions, directions % frames.shape[1]] = True
        judge = held & np.isfinite(data)
        known = (data - self.background)[judge] - np.float32(noise.offset)

        def error(x: np.ndarray) -> float:
            return norm(self.operator(x)[judge] - known) ** 2

        return Validation(self, np.where(held, np.float32(np.nan), data), 1 - held.mean(), error, 3)

    @property
    def spot_width(self) -> float:
        return screening.peak_width(self.operator.kernel) / 2

    def _by_direction(self, data: np.ndarray) -> np.ndarray:
        return data.reshape(len(self.operator.stripes), -1, *data.shape[1:])

    def for_data(self, data: np.ndarray, where: object) -> tuple[Striped, np.ndarray]:
        model, frames, imaging = copy(self), self._by_direction(data), self.operator
        if self.drifts:
            found = find_stripes(frames, imaging.kernel, imaging.stripes)
            if stripes := [own for own in found if own] if all(found) else []:
                stripes = finished(refined(frames, imaging.kernel, stripes))
                model.operator = StripedImaging(stripes, imaging.kernel, data.shape[1:])
            elif np.nanmax(np.nan_to_num(data)) > 0:
                warn(
                    "{count} image(s) are too faint to show their stripes, and got those of the"
                    " clearest image.",
                    "If the stripes drift, distrust the finest detail there.",
                    code="stripes-faint",
                    count=1,
                )
        whole = without_gaps(frames).reshape(data.shape)
        haze = model.operator.haze(whole) if self.hazy else np.float32(0)
        model.background = haze + model.operator.unstriped(whole - haze)
        return Assembly.for_data(model, data, where)

    def start(self, data: np.ndarray) -> np.ndarray:
        frames = self._by_direction(np.where(data == 0, np.float32(np.nan), data))
        return self.operator.wide_field(without_gaps(frames).reshape(data.shape) - self.background)

    def unknown(self, image: np.ndarray) -> np.ndarray:
        ends = zip(self.operator.field.window, self.unknown_shape, strict=True)
        return np.pad(image, [(seen.start, n - seen.stop) for seen, n in ends], "symmetric")

    def image(self, x: np.ndarray) -> np.ndarray:
        return self.operator.field(x)

    def views(self, data: np.ndarray) -> dict[str, np.ndarray]:
        return {"back-projection": self.image(self.start(np.nan_to_num(data)))}
