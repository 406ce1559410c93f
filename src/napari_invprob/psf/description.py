"""What a user should know of a PSF: its widths, and whether the pixels are fine enough for it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from napari_invprob.errors import InputError, note
from napari_invprob.operators import Pad
from napari_invprob.psf.base import PSF, Sampling
from napari_invprob.psf.interpolation import sampled_at
from napari_invprob.psf.widths import widths
from napari_invprob.stack import Stack

_WIDEST = 400  # Pixels of a PSF, or a quarter of them if it is wider than the image too.
_COARSEST = 2.0  # Times the Nyquist step. Up to there, little light lies in what is aliased.


@dataclass(frozen=True)
class PSFView:
    """A kernel with its scale. Lengths are in nm, by axis letter, where they are known."""

    kernel: np.ndarray
    steps: Mapping[str, float]
    nyquist: Mapping[str, float] = field(default_factory=dict)
    theory: Mapping[str, float] = field(default_factory=dict)
    """The widths that the ideal objective has at the same sampling."""

    @classmethod
    def of(cls, psf: PSF, sampling: Sampling) -> PSFView:
        return cls(psf.kernel(sampling), steps_of(sampling), psf.nyquist(sampling))

    @property
    def axes(self) -> str:
        return "ZYX"[-self.kernel.ndim :]

    @property
    def widths(self) -> dict[str, float]:
        """The full widths at half maximum; in pixels along an axis of unknown step."""
        found = zip(self.axes, widths(self.kernel), strict=True)
        return {axis: float(width) * self.steps.get(axis, 1) for axis, width in found}

    def sections(self, side: int) -> tuple[float, list[np.ndarray]]:
        """A span of a few widths, and squares of that span through the peak, from 0 to 1: along Y
        and X, and of a volume also along Z and X."""
        known = len(self.steps) >= self.kernel.ndim
        steps = np.array([self.steps[a] if known else self.steps.get("X", 1) for a in self.axes])
        sizes = widths(self.kernel) * steps
        span = float(max(7 * sizes[-2:].max(), 4 * sizes[0]))
        peak = np.unravel_index(self.kernel.argmax(), self.kernel.shape)
        at = [i + np.linspace(-span, span, side) / 2 / s for i, s in zip(peak, steps, strict=True)]
        sections = []
        for across in (0, 1) if self.kernel.ndim == 3 else (None,):
            grid = [np.array([peak[a]]) if a == across else along for a, along in enumerate(at)]
            section = sampled_at(self.kernel, grid)[0].reshape(side, side)
            sections.append(np.clip(section / self.kernel.max(), 0, 1))
        return span, sections

    def lines(self, axes: Sequence[str] = "XYZ") -> list[str]:
        """One sentence for each of these axes that it has."""
        lines, found = [], self.widths
        for axis, width in ((axis, found[axis]) for axis in axes if axis in found):
            step, limit = self.steps.get(axis), self.nyquist.get(axis)
            line = f"{axis}: FWHM {width:.0f} nm" if step else f"{axis}: FWHM {width:.1f} px"
            if axis in self.theory:
                line += (
                    f", {width / self.theory[axis]:.2f} times the ideal {self.theory[axis]:.0f} nm"
                )
            if step and limit:
                line += f"; step {step:.0f} nm, Nyquist {limit:.0f} nm"
            lines.append(line)
        return lines


def steps_of(sampling: Sampling) -> dict[str, float]:
    return {a: sampling.step(a) for a in sampling.sizes if a in sampling.pixel_size_um}


def check_sampling(psf: PSF, sampling: Sampling) -> None:
    """Say if the image is sampled far more coarsely than the PSF asks for."""
    steps, limits = steps_of(sampling), psf.nyquist(sampling)
    coarse = {
        flag: f"the {what} of {steps[a]:.0f} nm is {steps[a] / limits[a]:.1f} times the Nyquist"
        f" step of {limits[a]:.0f} nm"
        for a, what, flag in (("X", "pixel size", "--pixel-size"), ("Z", "Z step", "--z-step"))
        if a in steps and a in limits and steps[a] > _COARSEST * limits[a]
    }
    if coarse:
        note(
            f"The image is undersampled: {', and '.join(coarse.values())}. Deconvolution can remove"
            " haze and noise, but not restore the finest detail.",
            f"Check {' and '.join(coarse)}, or acquire with finer steps.",
            code="undersampled",
        )


def check_width(psf: PSF, sampling: Sampling) -> None:
    """Refuse a model of the PSF that no image is sampled finely enough for."""
    steps = steps_of(sampling)
    for axis, limit in psf.nyquist(sampling).items():
        width = 2 * limit / steps.get(axis, np.inf)
        if width > min(max(sampling.sizes.get(axis, np.inf), _WIDEST / 4), _WIDEST):
            flags = "--fwhm" if psf.name == "gaussian" else "--na, --wavelength"
            flags = f"{flags}-z" if (axis, psf.name) == ("Z", "gaussian") else flags
            raise InputError(
                f"The PSF would be about {width:.3g} pixels wide along {axis}, which leaves nothing"
                f" to restore. Check {flags} and {'--z-step' if axis == 'Z' else '--pixel-size'}."
                " Lengths are in nm."
            )


def stacked(kernels: list[np.ndarray], like: Stack) -> Stack:
    """One stack of the kernels of all channels, calibrated as the data `like` are."""
    shape = np.max([kernel.shape for kernel in kernels], axis=0).tolist()
    data = np.stack([Pad(kernel.shape, shape)(kernel) for kernel in kernels], axis=-3)
    axes = "ZCYX"[-data.ndim :]
    if len(kernels) == 1:
        data, axes = data[..., 0, :, :], axes.replace("C", "")
    names = like.channel_names if len(kernels) == like.channels else ()
    return Stack(data, axes, like.pixel_size_um, name=f"{like.name} PSF", channel_names=names)
