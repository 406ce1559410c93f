"""Completing a PSF from the optics that an image's file states. What the user has typed wins."""

from collections.abc import Mapping

import numpy as np

from napari_invprob.errors import Finding, InputError, note, warn
from napari_invprob.microscope import Optics
from napari_invprob.psf.airy import Airy
from napari_invprob.psf.base import PSF, Sampling
from napari_invprob.psf.gibson_lanni import Confocal, TwoPhoton, Widefield
from napari_invprob.settings import Lengths, setting
from napari_invprob.stack import Stack

_BEADS = "Give an image of a bead from this microscope (--psf FILE), or a width (--fwhm)."
_NO_MODEL = {
    "light-sheet": ("a light sheet", f"Deskew it first if it was scanned at a slant. {_BEADS}"),
    "airyscan": ("an Airyscan", f"If ZEN has processed it, it is deconvolved already. {_BEADS}"),
    "sted": ("a STED microscope", _BEADS),
    "sim": ("structured illumination", f"Reconstruct raw frames with 'invprob sim'. {_BEADS}"),
}
_BELIEVABLE = {"na": (0.01, 1.7), "wavelength": (250, 2000), "immersion_index": (1, 1.9)}
_ASKED = {
    "na": ("numerical aperture", "--na"),
    "wavelength": ("emission wavelength", "--wavelength"),
}
_WORDS = {
    "na": "NA {:g}",
    "immersion_index": "immersion index {:.4g}",
    "wavelength": "emission {:.0f} nm",
    "excitation": "excitation {:.0f} nm",
    "pinhole": "pinhole {:.2g} AU",
}
_CLOSED, _OPEN = 0.01, 20.0  # Pinholes, in Airy units.


class FromFile(Widefield):
    """The microscope that the file names, with the optics that it states; wide-field if it names
    none. What is typed here overrules the file."""

    name = "auto"
    label = "Automatic"

    excitation: Lengths = setting(
        (),
        "Excitation",
        "Excitation wavelength of a scanning microscope; one value, or one a channel.",
        unit="nm",
        blank="from the file",
        advanced=True,
    )
    pinhole: float | None = setting(
        None,
        "Pinhole",
        "Diameter in Airy units, if the microscope is confocal.",
        unit="AU",
        blank="from the file",
        advanced=True,
        gt=0,
        le=20,
    )

    def model_for(self, optics: Optics) -> Widefield:
        """A pinhole or an excitation that is typed makes it confocal."""
        scanning = self.pinhole or self.excitation or optics.scans
        kind: type[Widefield] = Confocal if scanning else Widefield
        if optics.modality == "multiphoton" and not (self.pinhole or self.wavelength):
            kind = TwoPhoton
        return kind(**{n: v for n, v in self if n in kind.model_fields and v is not None})

    def _sample(self, sampling: Sampling) -> np.ndarray:
        return self.model_for(Optics())._sample(sampling)


def is_complete(psf: PSF) -> bool:
    """Whether it needs nothing from a file."""
    if isinstance(psf, TwoPhoton):
        return bool(psf.na and psf.excitation)
    return not isinstance(psf, Airy) or bool(psf.na and psf.wavelength)


def is_copied(psf: PSF, stack: Stack, channel: int) -> bool:
    """Whether a channel is transmitted light, and is not what a PSF has been spelled out for."""
    if stack.optics_of(channel).modality != "transmitted":
        return False
    remedy = "To deconvolve it all the same, give a PSF and --no-keep-transmitted."
    if stack.fluorescent:
        where = f"{stack.channel_label(channel)} of {stack.name}"
        cause = f"The file says that {where} is transmitted light, so it is copied unchanged."
        note(cause, remedy, code="transmitted-light")
    elif is_complete(psf):
        return False
    else:
        warn(
            f"The file says that {stack.name} is all transmitted light, so it is only copied.",
            "If it is fluorescence, give --na and --wavelength.",
            code="transmitted-light",
            settings=("job.psf.na", "job.psf.wavelength"),
        )
    return True


def completed(psf: PSF, stack: Stack, channel: int) -> PSF:
    """The PSF of one channel, with its blanks filled in from the stack. A note says with what.

    >>> stated = Optics(na=1.4, modality="confocal", emission_nm=520)
    >>> stack = Stack(np.ones((8, 8)), optics=[stated])
    >>> psf = completed(FromFile(na=1.3), stack, 0)
    >>> psf.name, psf.na, psf.wavelength
    ('confocal', 1.3, (520.0,))
    """
    if not isinstance(psf, Airy):
        return psf
    optics = stack.optics_of(channel)
    taken: dict[str, float] = {}
    where = f"{stack.channel_label(channel)} of " * (stack.channels > 1) + stack.name
    _check_modality(psf, optics, where)
    model = psf.model_for(optics) if isinstance(psf, FromFile) else psf
    if not stack.optics:
        return model
    model = of_channel(model, Sampling.of(stack, channel))
    blank_pinhole = isinstance(psf, FromFile) and not psf.pinhole
    if isinstance(model, TwoPhoton):
        taken = _laser(model, optics, where)
    taken |= _objective(model, optics, where)
    remark = ""
    if isinstance(model, Confocal):
        taken |= _scanner(model, optics, blank_pinhole)
        if blank_pinhole and "pinhole" not in taken:
            remark = "The file gives no pinhole in Airy units, so 1 is assumed (--pinhole)."
    named = isinstance(psf, FromFile) and (optics.scans or optics.modality == "widefield")
    words = [str(optics.modality)] * named
    words += [form.format(taken[name]) for name, form in _WORDS.items() if name in taken]
    if taken or (named and isinstance(model, Confocal | TwoPhoton)):
        cause = f"The PSF for {where} takes from the file: {', '.join(words)}."
        note(cause, remark, code="optics-from-file")
    return _with(model, taken)


def unknown_optics(stack: Stack, channel: int) -> Finding:
    """The warning for a channel whose PSF is taken from the image, with what the file lacks."""
    optics, sizes = stack.optics_of(channel), Sampling.of(stack, channel).sizes
    taken = "a cautious PSF was taken from the image" + ", plane by plane" * ("Z" in sizes)
    if optics.modality in _NO_MODEL:
        kind, remedy = _NO_MODEL[optics.modality]
        cause = f"The image is from {kind}, for which there is no model of the PSF, so {taken}."
        return Finding("no-optics", cause, remedy, settings=("job.psf",))
    light = "excitation" if optics.modality == "multiphoton" else "wavelength"
    stated = {
        "job.psf.na": _credible("na", optics.na),
        f"job.psf.{light}": light == "wavelength" and _credible(light, optics.wavelength_nm),
        "pixel_size": "X" in stack.pixel_size_um,
        "z_step": "Z" not in sizes or "Z" in stack.pixel_size_um,
    }
    paths = tuple(path for path, known in stated.items() if not known) or tuple(stated)
    flags = ", ".join("--" + path.rpartition(".")[2].replace("_", "-") for path in paths)
    gain = "a sharper result" + ", and to remove the light from other planes" * ("Z" in sizes)
    cause = f"The file does not state all of the optics, so {taken}."
    return Finding("no-optics", cause, f"Give {flags} for {gain}.", settings=paths)


def _credible(name: str, value: float | None) -> bool:
    low, high = _BELIEVABLE[name]
    return value is not None and low <= value <= high


def _with(psf: Airy, values: Mapping[str, float]) -> Airy:
    return psf.replace(**{name: round(value, 4) for name, value in values.items()})


def _check_modality(psf: Airy, optics: Optics, where: str) -> None:
    """A model that the user has chosen, or spelled out, is used all the same."""
    if optics.modality in _NO_MODEL:
        kind, remedy = _NO_MODEL[optics.modality]
        cause = (
            f"The file says that {where} is from {kind}, for which there is no model of the PSF."
        )
        if isinstance(psf, FromFile) and not is_complete(psf):
            nearest = "confocal" if optics.scans else "widefield"
            raise InputError(f"{cause} {remedy} Or take the nearest model (--psf {nearest}).")
        warn(f"{cause} The one that is used is only near to it.", remedy, code="no-psf-model")
    elif optics.scans and not isinstance(psf, Confocal | TwoPhoton | FromFile):
        warn(
            f"The file says that {where} is from a {optics.modality} microscope, but the PSF is"
            " that of a wide-field one.",
            "Choose the file's microscope (--psf auto).",
            code="other-microscope",
            settings=("job.psf",),
        )


def of_channel[P: Airy](psf: P, sampling: Sampling) -> P:
    """The PSF with only the channel's own wavelengths, of those that are typed."""
    lists = {n: values for n, values in psf if n in ("wavelength", "excitation") and values}
    return psf.replace(**{n: sampling.for_channel(v, n, f"--{n}") for n, v in lists.items()})


def _objective(psf: Airy, optics: Optics, where: str) -> dict[str, float]:
    given = {"na": optics.na, "wavelength": optics.wavelength_nm}
    if isinstance(psf, TwoPhoton):
        del given["wavelength"]
    taken = {n: _believed(n, v, where) for n, v in given.items() if not getattr(psf, n)}
    index = optics.refractive_index
    if isinstance(psf, Widefield) and index and not psf.immersion_index:
        low, high = _BELIEVABLE["immersion_index"]
        if low <= index <= high and index > (psf.na or taken["na"]):
            taken["immersion_index"] = index
        elif not psf.na:
            warn(
                f"The file gives {where} an immersion index of {index:g}, which cannot be with an"
                f" NA of {taken['na']:g}. The usual medium for that NA is assumed.",
                "If the objective was another, give --na and --immersion-index.",
                code="optics-not-believable",
                settings=("job.psf.na", "job.psf.immersion_index"),
            )
    return taken


def _believed(name: str, value: float | None, where: str) -> float:
    what, flag = _ASKED[name]
    if value and _credible(name, value):
        return value
    found = f"gives {value:g}, which cannot be" if value else "does not state it"
    raise InputError(
        f"The PSF needs the {what} of {where}, and the file {found}. Give it ({flag}), or use a"
        " measured PSF (--psf FILE) or a Gaussian one (--fwhm)."
    )


def _scanner(psf: Confocal, optics: Optics, pinhole: bool) -> dict[str, float]:
    taken = {}
    if not psf.excitation and optics.laser_nm:
        taken["excitation"] = optics.laser_nm
    if pinhole and optics.pinhole_au and optics.modality != "airyscan":
        taken["pinhole"] = min(max(optics.pinhole_au, _CLOSED), _OPEN)
    return taken


def _laser(psf: TwoPhoton, optics: Optics, where: str) -> dict[str, float]:
    if psf.excitation:
        return {}
    if not optics.excitation_nm or not 680 <= optics.excitation_nm <= 2000:
        raise InputError(
            f"A two-photon PSF needs the wavelength of the laser, which the file of {where} does"
            f" not state. Give that (--excitation). {_BEADS}"
        )
    return {"excitation": optics.excitation_nm}
