"""How a sample under stripes becomes frames, when what lies beyond the field is unknown."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.fft
from scipy import ndimage

from napari_invprob.arrays import Array, Shape
from napari_invprob.jobs.sim.stripes import Stripes, cutoff
from napari_invprob.operators import Convolution, Crop, Operator
from napari_invprob.operators.fourier import irfft, rfft

_MARGIN = 6  # Camera pixels on each side, from which light still reaches the field.
_UNSURE = 0.15  # Of the light. Less haze than this is not told from an error of the contrast.


class StripedImaging(Operator):
    """Illuminate, blur, and sample. The unknown has half pixels, and a margin around `field`.

    `kernel` is the PSF on that grid. Only the part of each spectrum that the camera's grid holds
    is transformed back, with its aliases folded onto it.
    """

    def __init__(self, stripes: Sequence[Stripes], kernel: np.ndarray, shape: Shape) -> None:
        self.grid = tuple(2 * scipy.fft.next_fast_len((n + 1) // 2 + _MARGIN, True) for n in shape)
        fine = tuple(2 * n for n in self.grid)
        super().__init__(fine, (sum(len(own.phases) for own in stripes), *shape))
        starts = [(wide - n) // 2 for wide, n in zip(self.grid, shape, strict=True)]
        self.seen = tuple(slice(a, a + n) for a, n in zip(starts, shape, strict=True))
        self.field = Crop(fine, [2 * n for n in shape], [2 * a for a in starts])
        self.stripes, self.kernel, self.cutoff = stripes, kernel, cutoff(kernel)

    @cached_property
    def otf(self) -> np.ndarray:
        kernel = Crop(self.kernel.shape, [*map(min, self.kernel.shape, self.in_shape)])(self.kernel)
        return Convolution(kernel / kernel.sum(), self.in_shape).transfer

    @cached_property
    def light(self) -> np.ndarray:
        y, x = (np.arange(2 * n) / 2 - s.start for n, s in zip(self.grid, self.seen, strict=True))
        return np.concatenate([own.light(y, x) for own in self.stripes])

    def within(self, shape: Shape, corner: Sequence[int] | np.ndarray) -> StripedImaging:
        """The same microscope for a part of the frames, which begins at the pixel `corner`."""
        stripes = [own.seen_from(np.array(corner)) for own in self.stripes]
        return StripedImaging(stripes, self.kernel, shape)

    def under(self, stripes: Sequence[Stripes]) -> StripedImaging:
        """The operator of stripes that differ so little that the `normal_bound` still holds."""
        other = StripedImaging(stripes, self.kernel, self.out_shape[1:])
        other.otf, other.normal_bound = self.otf, self.normal_bound
        return other

    def _apply(self, x: Array) -> Array:
        rows, columns = self.grid
        frames = np.empty(self.out_shape, x.dtype)
        for light, frame in zip(self.light, frames, strict=True):
            spectrum = rfft(light * x, (0, 1)) * self.otf
            folded = scipy.fft.ifft(spectrum[:rows] + spectrum[rows:], axis=0)[self.seen[0]]
            folded = folded[:, : columns // 2 + 1] + folded[:, : columns // 2 - 1 : -1].conj()
            frame[:] = scipy.fft.irfft(folded, columns)[:, self.seen[1]] / 4
        return frames

    def _adjoint(self, y: Array) -> Array:
        x, padded = np.zeros(self.in_shape, y.dtype), np.zeros(self.grid, y.dtype)
        back = self.otf.conj()
        for light, frame in zip(self.light, y, strict=True):
            padded[self.seen] = frame
            half = scipy.fft.rfft(padded)
            whole = scipy.fft.fft(np.concatenate([half, half[:, -2::-1].conj()], axis=1), axis=0)
            x += light * irfft(np.concatenate([whole, whole]) * back, self.in_shape, (0, 1))
        return x

    @cached_property
    def normal_bound(self) -> Convolution:
        """Each band adds the square of the OTF, shifted by its stripes."""
        point = np.zeros(self.in_shape, np.float32)
        point[0, 0] = 1
        blur = irfft(abs(self.otf) ** 2 * rfft(point, (0, 1)), self.in_shape, (0, 1))
        y, x = (np.fft.fftfreq(n, 2 / n) for n in self.in_shape)
        overlap = np.zeros(self.in_shape, np.float32)
        for own in self.stripes:
            power = float(np.sum(np.square(own.brightness))) / 4
            overlap += power
            for order, contrast in enumerate(own.contrasts, 1):
                overlap += power * abs(contrast) ** 2 / 2 * own.carrier(y, x, order).real
        transfer = abs(rfft(blur * overlap, (0, 1)))
        transfer += 0.5 * transfer.mean()  # For uneven steps, and for the edges of the field.
        whitened = self @ Convolution.from_transfer(transfer**-0.5, self.in_shape, (0, 1))
        transfer *= np.float32(1.1 * whitened.norm**2)
        return Convolution.from_transfer(transfer, self.in_shape, (0, 1))

    def wide_field(self, frames: np.ndarray) -> np.ndarray:
        """The frames without their stripes, mildly deblurred, on the grid of the unknown."""
        parts = np.split(frames, len(self.stripes))
        wide = np.mean(
            [s.bands(own)[0].real for s, own in zip(self.stripes, parts, strict=True)], 0
        )
        pads = [(seen.start, n - seen.stop) for seen, n in zip(self.seen, self.grid, strict=True)]
        spread = np.zeros(self.in_shape, np.float32)
        spread[::2, ::2] = 4 * np.pad(wide, pads, "symmetric")
        inverse = 1.01 * self.otf.conj() / (abs(self.otf) ** 2 + 0.01)
        inverse[self.grid[0] // 2 : -self.grid[0] // 2] = inverse[:, self.grid[1] // 2 :] = 0
        return irfft(rfft(spread, (0, 1)) * inverse, self.in_shape, (0, 1))

    def _smooth(self, image: np.ndarray, wider: float = 1.0) -> np.ndarray:
        """Its mean over a few PSFs."""
        reach = 1.7 * wider / self.cutoff
        cover = ndimage.gaussian_filter(np.ones(image.shape, "f4"), reach, mode="constant")
        return ndimage.gaussian_filter(image, reach, mode="constant") / cover

    def haze(self, frames: np.ndarray) -> np.ndarray:
        """The light of each frame that comes from out of focus, and the camera's offset.

        Only the plane in focus takes the stripes. So each side band tells what share of the wide
        field is in focus there, and the rest is haze (Neil, Juškaitis and Wilson, "Method of
        obtaining optical sectioning by using structured light in a conventional microscope").
        """
        count = len(self.stripes)
        flat = self(np.ones(self.in_shape, np.float32))
        wide = self._smooth(frames.mean(axis=0))
        floor = wide.min()  # An offset does not follow the brightness of the frames.
        misfits = frames - floor - self(self.wide_field(frames - floor))
        excess, power = np.zeros(frames.shape[1:], np.float32), 1e-30
        for k, own in enumerate(self.stripes):
            misfit, unit = (own.bands(np.split(v, count)[k]) for v in (misfits, flat))
            for band in range(1, len(unit), 2):
                excess -= (misfit[band] * unit[band].conj()).real
                power += float(np.mean(abs(unit[band]) ** 2))
        haze = self._smooth(excess, 1.6) / power
        share = np.sum((floor + haze) * wide, dtype=float) / (np.sum(wide**2, dtype=float) or 1)
        # An error of the contrast would pass for as much haze, and too much would cut filaments.
        sure = np.float32(max(1 - (_UNSURE / max(share, _UNSURE)) ** 4, 0))
        brightness = np.concatenate([own.brightness for own in self.stripes], dtype=np.float32)
        return sure * (floor + (1 - _UNSURE) * brightness[:, None, None] * haze)

    def unstriped(self, frames: np.ndarray) -> np.ndarray:
        """What the frames hold besides the image, because some light has no stripes.

        Haze from other planes and the camera's offset are in the wide field, so the model would
        stripe them, and the solver would draw a honeycomb to undo that. This is the part of each
        side band that is smooth over a few PSFs and that the wide field does not explain,
        and the smooth differences between the directions, whose beams light the field unequally.
        """
        misfits = np.split(frames - self(self.wide_field(frames)), len(self.stripes))
        y, x = map(np.arange, frames.shape[1:])
        smooth = self._smooth
        bands = [own.bands(misfit) for own, misfit in zip(self.stripes, misfits, strict=True)]
        common, parts = np.mean([own[0].real for own in bands], axis=0), []
        for own, misfit in zip(self.stripes, bands, strict=True):
            shares = own.mixing()[..., None, None]
            part = shares[:, 0].real * smooth(misfit[0].real - common)
            for order in range(1, len(own.contrasts) + 1):
                carrier, band = own.carrier(y, x, order), 2 * order - 1
                part += 2 * (shares[:, band] * (smooth(misfit[band] / carrier) * carrier)).real
            parts.append(part)
        return np.concatenate(parts, dtype=np.float32)
