"""From a field of beads to a PSF that is free of noise."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_invprob.errors import InputError, findings_to, note, warn
from napari_invprob.psf.aberrations import notable
from napari_invprob.psf.base import Sampling
from napari_invprob.psf.beads import Beads, average_beads
from napari_invprob.psf.description import PSFView, stacked, steps_of
from napari_invprob.psf.fit import fit_to_bead, without_bead
from napari_invprob.psf.gibson_lanni import Widefield
from napari_invprob.psf.optics import completed, of_channel
from napari_invprob.psf.preparation import prepare
from napari_invprob.settings import Length, Settings, setting
from napari_invprob.stack import Stack
from napari_invprob.steps import Steps

_WORST_MISFIT = 0.2


class BeadSettings(Settings):
    """What is known of the beads and of the microscope that imaged them."""

    psf: Widefield = setting(
        "auto", "Microscope", "The microscope that imaged the beads, with its NA and wavelength."
    )
    bead_diameter: Length | None = setting(
        None,
        "Bead diameter",
        "The size of the beads, which is taken out of the PSF.",
        unit="nm",
        blank="negligible",
    )
    pixel_size: Length | None = setting(
        None, "Pixel size", "Size of a pixel in the sample.", unit="nm", blank="from the image"
    )
    z_step: Length | None = setting(
        None, "Z step", "Distance between planes.", unit="nm", blank="from the image"
    )
    axes: str | None = setting(
        None, "Axes", "One letter of TZCYXS for each axis.", blank="from the image", advanced=True
    )
    fit_pupil: bool = setting(
        True,
        "Fit a pupil",
        "Fit a model of the optics, and not just average the beads.",
        advanced=True,
    )

    def calibrate(self, field: Stack) -> Stack:
        """The field with these axes and sizes. A series without Z is taken for a stack."""
        if field.is_complex:
            raise InputError(f"{field.name} holds complex values. Give an image of beads.")
        axes = self.axes or field.axes
        if not self.axes and field.sizes.get("T", 1) > 1 and "Z" not in axes:
            note("The frames of the beads' image were taken for planes.", code="frames-as-planes")
            axes = axes.replace("T", "Z")
        return field.replace(axes=axes).calibrated(self.pixel_size, self.z_step)


@dataclass(frozen=True)
class ChannelPSF:
    """The PSF of one channel."""

    view: PSFView
    beads: Beads
    pupil: Widefield | None = None
    """The fitted model, if the kernel is drawn from one."""
    misfit: float = 0.0

    def lines(self) -> list[str]:
        lines = [str(self.beads), *self.view.lines()]
        if self.pupil:
            terms = ", ".join([f"NA {self.pupil.na:.2f}", *notable(self.pupil.aberrations)])
            lines.append(f"Pupil: {terms}; {self.misfit:.0%} of the beads' image is unexplained")
        return lines

    def estimates(self) -> dict[str, Any]:
        view = self.view
        found: dict[str, Any] = {"beads": len(self.beads.positions), "dropped": self.beads.dropped}
        found["fwhm_nm" if len(view.steps) == view.kernel.ndim else "fwhm_px"] = view.widths
        if view.theory:
            found |= {"ideal_fwhm_nm": view.theory, "nyquist_nm": view.nyquist}
        if self.pupil:
            found |= {"pupil": self.pupil.to_dict(), "misfit": self.misfit}
        return found


def measure_beads(field: Stack, settings: BeadSettings) -> Steps[list[ChannelPSF]]:
    """The PSF of each channel of a field that the settings have calibrated."""
    found = []
    for channel in range(field.channels):
        found.append((yield from _measured(field, channel, settings)))
    return found


def _measured(field: Stack, channel: int, settings: BeadSettings) -> Steps[ChannelPSF]:
    sampling = Sampling.of(field, channel)
    axes, diameter = "".join(sampling.sizes), settings.bead_diameter or 0
    nominal = _nominal(settings.psf, field, channel)
    where = next(at for at in field.images(axes) if field.channel_of(at) == channel)
    yield
    beads = average_beads(field.load(where, axes))
    yield
    radii = {axis: n // 2 for axis, n in zip(axes, beads.image.shape, strict=True)}
    own = replace(sampling, sizes=radii)
    view = PSFView(beads.image, steps_of(own))
    if nominal.na or nominal.wavelength:
        ideal = PSFView.of(nominal.replace(aberrations=None, depth=0), own)
        view = replace(view, nyquist=ideal.nyquist, theory=ideal.widths)
    if diameter > 1.2 * min(view.widths.values()) and view.steps:
        raise InputError(
            f"Beads of {diameter:g} nm cannot give an image that is only"
            f" {min(view.widths.values()):.0f} nm wide. Check --bead-diameter and --pixel-size."
        )
    if settings.fit_pupil and "Z" in axes and view.theory:
        pupil, misfit = yield from fit_to_bead(beads.image, nominal, own, diameter)
        if misfit <= _WORST_MISFIT:
            kernel, pupil = pupil.kernel(own), of_channel(pupil, own)
            return ChannelPSF(replace(view, kernel=kernel), beads, pupil, misfit)
        warn(
            f"No {nominal.label.lower()} pupil explains the beads ({misfit:.0%} is left), so the"
            " PSF is their average.",
            "Check --na, --wavelength, --bead-diameter and the voxel size. A light-sheet or SIM"
            " microscope needs --no-fit-pupil.",
            code="pupil-misfit",
            settings=("psf.na", "psf.wavelength", "bead_diameter", "fit_pupil"),
        )
    elif settings.fit_pupil and "Z" in axes:
        note(
            "The optics are unknown, so the PSF is the average of the beads.",
            "With --na and --wavelength, a pupil is fitted.",
            code="psf-averaged",
            settings=("psf.na", "psf.wavelength"),
        )
    with findings_to(lambda _: None):
        kernel = prepare(beads.image, [1] * len(axes))
    if diameter:
        kernel = np.maximum(without_bead(kernel, [own.step(a) for a in axes], diameter), 0)
    return ChannelPSF(replace(view, kernel=(kernel / kernel.sum()).astype(np.float32)), beads)


def _nominal(psf: Widefield, field: Stack, channel: int) -> Widefield:
    """The PSF with the optics that the file states. Beads can be averaged without any."""
    try:
        found = completed(psf, field, channel)
    except InputError:
        if psf.na or psf.wavelength:
            raise
        return Widefield()
    assert isinstance(found, Widefield)
    return found


def psf_stack(channels: list[ChannelPSF], field: Stack) -> Stack:
    """The PSFs as one image, with what was measured in its metadata."""
    stack = stacked([one.view.kernel for one in channels], field)
    shape = [stack.sizes.get(axis) for axis in "ZYX"]
    estimates = [{"channel": c, "shape": shape} | one.estimates() for c, one in enumerate(channels)]
    return stack.replace(metadata={"estimates": estimates})


def report(channels: list[ChannelPSF], field: Stack) -> str:
    """What was measured, for the user to read."""
    lines = []
    for channel, one in enumerate(channels):
        lines += [field.channel_label(channel)] * (len(channels) > 1) + one.lines()
    return "\n".join(lines)
