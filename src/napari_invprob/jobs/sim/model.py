"""The forward model of frames whose stripes were measured."""

import math
from collections.abc import Sequence
from copy import copy

import numpy as np

from napari_invprob import screening
from napari_invprob.arrays import Shape
from napari_invprob.errors import warn
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.jobs.assembled import Assembly
from napari_invprob.jobs.imaging.models import Validation
from napari_invprob.jobs.sim.estimation import find_stripes, refined, richest, without_gaps
from napari_invprob.jobs.sim.imaging import StripedImaging
from napari_invprob.steps import finished

_JUDGED = 96  # Pixels along a side.


class Striped(Assembly):
    """Frames under known stripes. With `drifts`, those of each image are measured again."""

    operator: StripedImaging

    def __init__(self, imaging: StripedImaging, axes: str, drifts: bool) -> None:
        super().__init__(imaging, axes, "YX", takes_complex=False)
        self.drifts, self.overlap = drifts, dict.fromkeys("YX", math.ceil(6 / imaging.cutoff))

    def for_region(self, shape: Shape, corner: Sequence[int] | None = None) -> Striped:
        if shape == self.data_shape:
            return self
        imaging = self.operator.within(shape[1:], corner[1:] if corner else (0, 0))
        return Striped(imaging, self.axes, self.drifts)

    def candidates(self, noise: NoiseLevel) -> tuple[str, ...]:
        return ("hessian", "tv")

    def validation(self, data: np.ndarray, noise: NoiseLevel) -> Validation | None:
        """λ is chosen on the part with the most detail."""
        frames, corner = richest(self._by_direction(data), _JUDGED)
        window = np.s_[:, corner[0] : corner[0] + _JUDGED, corner[1] : corner[1] + _JUDGED]
        part = copy(self.for_region((len(data), *frames.shape[2:]), [0, *corner]))
        part.background = np.broadcast_to(self.background, data.shape)[window]
        return Assembly.validation(part, data[window], noise)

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
        model.background = model.operator.unstriped(without_gaps(frames).reshape(data.shape))
        return Assembly.for_data(model, data, where)

    def start(self, data: np.ndarray) -> np.ndarray:
        frames = self._by_direction(np.where(data == 0, np.float32(np.nan), data))
        return self.operator.wide_field(without_gaps(frames).reshape(data.shape))

    def unknown(self, image: np.ndarray) -> np.ndarray:
        ends = zip(self.operator.field.window, self.unknown_shape, strict=True)
        return np.pad(image, [(seen.start, n - seen.stop) for seen, n in ends], "symmetric")

    def image(self, x: np.ndarray) -> np.ndarray:
        return self.operator.field(x)

    def views(self, data: np.ndarray) -> dict[str, np.ndarray]:
        return {"back-projection": self.image(self.start(np.nan_to_num(data)))}
