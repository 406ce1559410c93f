"""The forward model of compressive sensing."""

from collections.abc import Generator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import ndimage

from napari_invprob.arrays import Shape, inner, norm
from napari_invprob.costs import Cost
from napari_invprob.errors import InputError, note, warn
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.jobs.components.noise_models import NoiseModel
from napari_invprob.jobs.components.regularizers import Scales
from napari_invprob.jobs.compressive import coils
from napari_invprob.jobs.imaging.models import HeldOutModel, PerImage, Reading, Validation
from napari_invprob.operators import DFT, Noiselet, Operator
from napari_invprob.operators.coils import Sensitivities
from napari_invprob.solvers.piecewise_flat import recover_flat
from napari_invprob.solvers.structure import bounds

_MISFIT = 0.12  # Of the centre of k-space. Real coils leave a few per cent.
_HELD_OUT = 0.1
_FEWEST_HELD_OUT = 20


@dataclass(eq=False)
class Sensing(HeldOutModel):
    """A unitary transform of the image; with coils, of the image times each one's sensitivity."""

    shape: Shape
    """The shape of the data, along `axes`."""
    fourier: bool = True
    centred: bool = True
    mask: PerImage | None = None
    given_maps: PerImage | None = None
    axes: str = "YX"
    """Any coils, and then the directions of k-space."""
    spacing: tuple[float, ...] = (1.0, 1.0)
    sets: int | None = None
    """How many sets of maps to estimate, if the data are not to decide."""
    reference: PerImage | None = None
    """A separate scan of the centre of k-space, from which to estimate the maps."""
    whitener: np.ndarray | None = None
    maps: np.ndarray | None = None
    """(set, coil, ...). With two sets, the unknown has an image for each."""
    rolled: bool = False
    """Whether the image's origin is half a field from where `centred` puts it."""

    proves = True

    def __post_init__(self) -> None:
        self.image_axes, self.takes_complex = self.axes.removeprefix("C"), self.fourier
        self.space = self.unknown_shape = self.shape[-len(self.image_axes) :]
        self._waves = tuple(range(-len(self.space), 0))
        if self.maps is not None and len(self.maps) > 1:
            self.unknown_shape = (len(self.maps), *self.space)

    @cached_property
    def operator(self) -> Operator:
        waves = DFT(self.shape, self._waves, self.centred, self.centred != self.rolled)
        transform = waves if self.fourier else Noiselet(self.shape)
        return transform if self.maps is None else transform @ Sensitivities(self.maps)

    def at(self, where: Mapping[str, int]) -> Sensing:
        return replace(self, maps=self.given_maps(where)) if self.given_maps else self

    def sampled(self) -> np.ndarray | bool:
        return True if self.mask is None else self.mask({})

    def _by_coil(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, *self.space)

    def _measured(self, data: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
        """The data with NaN for what is unmeasured. A coil that recorded nothing gets zeros."""
        if spoilt := np.count_nonzero(np.isnan(data) & (True if mask is None else mask)):
            cause = "{count} measurement(s) are NaN or infinite, and were treated as unmeasured."
            warn(cause, code="unmeasured", count=int(spoilt))
        recorded = np.asarray(self._by_coil(data != 0).any(axis=0) | (not data.any()))
        if mask is None:  # An image of zeros alone is taken as measured.
            mask = recorded
        elif "C" in self.axes or 1 in mask.shape[-2:]:  # A scanner's noise leaves no exact zero.
            mask = mask & recorded
        if "C" in self.axes:
            data = np.where(np.isnan(data).all(self._waves, keepdims=True), np.float32(0), data)
        return np.where(mask, data, np.float32(np.nan))

    def for_data(self, data: np.ndarray, where: Mapping[str, int]) -> tuple[Sensing, np.ndarray]:
        data = self._measured(data, self.mask(where) if self.mask else None)
        if not self.fourier:
            return self, data
        data = data.astype(np.complex64, copy=False)
        self._check_origin(data)
        if "C" not in self.axes:
            return self, data
        if self.given_maps:
            maps = np.stack([self._whitened(own) for own in self.given_maps(where)])
        else:
            scan = self._measured(self.reference(where), None) if self.reference else data
            maps = self._estimated_maps(scan)
        return replace(self, maps=maps), self._whitened(data)

    def _whitened(self, values: np.ndarray) -> np.ndarray:
        return values if self.whitener is None else np.tensordot(self.whitener, values, 1)

    def _estimated_maps(self, scan: np.ndarray) -> np.ndarray:
        """The maps of the whitened coils, under which the image is as bright as before."""
        maps = coils.sensitivities(self._in_centre(self._whitened(scan)), self.sets)
        if len(maps) > 1 and not self.sets:
            cause = "The object fills the field or folds over, so two sets of maps are used."
            note(cause, code="fold-over")
        if self.whitener is not None:
            plain = np.tensordot(np.linalg.pinv(self.whitener, 1e-5), maps[0], 1)
            maps /= np.maximum(np.linalg.norm(plain, axis=0), 1e-3)
        return maps if self.centred != self.rolled else np.fft.ifftshift(maps, self._waves)

    def _in_centre(self, values: np.ndarray) -> np.ndarray:
        return values if self.centred else np.fft.fftshift(values, self._waves)

    @cached_property
    def _radius(self) -> np.ndarray:
        """The size of each frequency, in cycles a pixel and in the layout of the data."""
        radius = reduce(np.hypot.outer, map(np.fft.fftfreq, self.space))
        return np.fft.fftshift(radius) if self.centred else radius

    def unknown(self, image: np.ndarray) -> np.ndarray:
        return image if self.unknown_shape == self.space else np.stack([image, 0 * image])

    def image(self, x: np.ndarray) -> np.ndarray:
        """The images of two sets add as their coils' images do, and keep the first one's phase."""
        if self.maps is None or len(self.maps) == 1:
            return x
        first = abs(x[0])
        length = np.hypot(first, abs(x[1]) * self._second_share)
        if not np.iscomplexobj(x):
            return length
        return length * np.divide(x[0], first, out=np.ones_like(x[0]), where=first > 0)

    @cached_property
    def _second_share(self) -> np.ndarray:
        assert self.maps is not None
        first, second = np.linalg.norm(self.maps, axis=1)
        return second / np.maximum(first, 1e-30)

    def judge(self, data: np.ndarray, prediction: np.ndarray, noise: NoiseLevel) -> None:
        """Any image fits one coil. With several, the centre of k-space shows a wrong model."""
        centre = np.isfinite(data) & (self._radius < 0.1)
        if self.maps is None or not centre.any():
            return
        excess = norm(data[centre] - prediction[centre]) ** 2 - 4 * noise.read**2 * centre.sum()
        if (share := (max(excess, 0) / (norm(data[centre]) ** 2 or 1)) ** 0.5) > _MISFIT:
            warn(
                f"No image explains all {self.shape[0]} coils: the result misses them by"
                f" {share:.0%}.",
                "If they are slices or frames, name the axes (--axes). Else check --maps.",
                code="coil-misfit",
                settings=("axes", "job.maps"),
            )

    def _check_origin(self, data: np.ndarray) -> None:
        power = self._by_coil(np.nan_to_num(abs(data.astype(complex)) ** 2)).sum(axis=0)
        if power[np.fft.fftshift(self._radius) < 0.1].sum() > 4 * power[self._radius < 0.1].sum():
            looks, other = ("uncentred", "corner") if self.centred else ("centred", "centre")
            warn(
                f"The k-space looks {looks}: its energy is far from the origin.",
                f"Try --origin {other}.",
                code="kspace-origin",
                settings=("job.origin",),
            )

    def start(self, data: np.ndarray) -> np.ndarray:
        return self.operator.adjoint(data) / np.float32(self._gain**2)

    @cached_property
    def _gain(self) -> float:
        return 1.0 if self.maps is None else float(np.linalg.norm(self.maps, axis=1).max()) or 1.0

    def views(self, data: np.ndarray) -> dict[str, np.ndarray]:
        mask = np.asarray(self._by_coil(np.isfinite(data)).any(axis=0))
        return {"mask": mask, "zero-filled": abs(self.image(self.start(np.nan_to_num(data))))}

    def read(self, data: np.ndarray, noise: NoiseModel) -> Reading:
        """The noise is at most what the outermost samples hold; the search for λ does the rest."""
        if getattr(noise, "offset", None):
            raise InputError("Coefficients have no offset. Leave --offset out.")
        measured, image = np.isfinite(data), abs(self.image(self.start(np.nan_to_num(data))))
        brightness = float(image.mean(dtype=float)) or 1.0
        contrast = max(float(image.std(dtype=float)), 1e-3 * brightness)
        sigma = 0.05 * contrast * self._gain
        if self.fourier and measured.any():
            radius = np.broadcast_to(self._radius, data.shape)[measured]
            outer = data[measured][radius >= np.quantile(radius, 0.8)]
            sigma = float(np.median(abs(outer))) / 1.177  # The median of Rayleigh's distribution.
        sigma = getattr(noise, "sigma", None) or max(sigma, 1e-3 * contrast * self._gain)
        lam = 0.5 * sigma * self._gain * float(measured.mean()) ** 0.5
        return Reading(NoiseLevel(sigma), Scales(sigma / self._gain, contrast, brightness), lam)

    def candidates(self, noise: NoiseLevel) -> tuple[str, ...]:
        """Each starts from the best λ so far. The Hessian, which often suits a scanner's images,
        minds a wrong one most."""
        if len(self.shape) == 2:
            return "tv", "wavelet", "hessian", "tvp0.5"
        return "hessian", "tv", "wavelet"

    def validation(self, data: np.ndarray, noise: NoiseLevel) -> Validation | None:
        maps = self.maps
        if len(self.space) == 3:
            data, maps = coils.slab(data, maps, self.centred, self.centred != self.rolled)
        if maps is not None:
            data, maps = coils.fewer_coils(data, maps)
        return replace(self, shape=data.shape, maps=maps)._held_out(data)

    def _held_out(self, data: np.ndarray) -> Validation | None:
        """Samples are held out where their neighbours are missing too, as they stand for those."""
        measured = self._by_coil(np.isfinite(data)).all(axis=0)
        lots, chance = np.random.default_rng(0).random(measured.shape), measured * 1.0
        if self.fourier:
            missing = 1 - ndimage.uniform_filter(chance, 5, mode="wrap")
            chance *= missing + 0.1 * (self._radius > 0.1)
            # A real image has the same value at the opposite frequency, so both go together.
            lots = (lots + self._opposite(lots)) % 1
            chance = np.maximum(chance, self._opposite(chance))
        held = measured & (lots * chance.sum() < _HELD_OUT * measured.sum() * chance)
        if np.count_nonzero(held) < _FEWEST_HELD_OUT:
            return None
        judge = held & np.isfinite(data)

        def error(x: np.ndarray) -> float:
            misfit = self.operator(x)[judge] - data[judge]
            return inner(misfit, misfit)

        share = 1 - held.sum() / measured.sum()
        return Validation(self, np.where(held, np.float32(np.nan), data), float(share), error, 2.0)

    def _opposite(self, values: np.ndarray) -> np.ndarray:
        shifts = [1 - n % 2 if self.centred else 1 for n in values.shape]
        return np.roll(np.flip(values), shifts, self._waves)

    def exact(
        self, data: np.ndarray, fit: Cost, constraint: Cost
    ) -> Generator[np.ndarray, None, np.ndarray | None]:
        box = bounds(constraint)
        if data.ndim > 2 or min(data.shape) < 4:
            return None
        if self.fourier and box:
            asymmetry = np.nan_to_num(data - self._opposite(data).conj())
            if norm(asymmetry) > 1e-5 * norm(np.nan_to_num(data)):  # That can only be noise.
                return None
        return (yield from recover_flat(fit, box, int(np.count_nonzero(np.isfinite(data)))))
