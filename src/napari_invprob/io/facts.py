"""What a file says beside its pixels. Instruments write zeros, blanks and words for what they do
not know, so every value is checked here, and readers can hand over what they find."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from napari_invprob.errors import InputError, note
from napari_invprob.microscope import Modality, Optics
from napari_invprob.stack import Stack

_MODALITIES: dict[Modality, str] = {
    "transmitted": r"transmi|bright ?field|dark ?field|phase ?contrast|\bdic\b|dicontrast|\btld\b",
    "airyscan": "airyscan",
    "sted": r"\bsted\b",
    "light-sheet": r"light ?sheet|\bspim\b",
    "sim": r"structured ?illumination|\bi?sim\b",
    "multiphoton": r"(multi|two)[- ]?photon|nonlinear",
    "spinning-disk": r"spinning ?dis[ck]|nipkow|swept ?field",
    "confocal": r"confocal|\blsm\b|laser ?scan",
    "tirf": r"tirf|total ?internal",
    "widefield": r"wide ?field|camera",
}
"""The words of each, in the order in which they overrule each other."""
_IMMERSIONS = {
    "silicone": r"silicone|(?<![a-z])sil\b",
    "glycerol": r"glyc",
    "oil": r"oil",
    "water": r"water|\bw(i|at)?\b",
    "air": r"\b(air|dry)\b",
}
_LAMP = (
    r"bright[- _]?field|phase[- _]?contrast"
    r"|(?<![a-z])(transmi(tted|ssion)|(t[- ]?pmt|dic|esid|chd)(?![a-z]))"
)
"""Names of channels in transmitted light."""
_MAYBE_LAMP = r"(bf|td|tl|trans|bright|phase|ph|pol)[- _]?\d?"
"""Names that mean the same, unless the channel has an emission."""
_DYE = (
    r"[bcgry]fp|cherry|ruby|scarlet|tomato|venus|citrine|neon|dapi|hoechst|fitc|tritc|alexa|atto"
    r"|(?<![a-z])(cy\d|af\d{3})|far[- _]?red"
)

AIRYSCAN = "ZEN's Airyscan processing has been applied"
ZEN = "its history has a step of ZEN's deconvolution"
SOFTWORX = "its header has softWoRx's DECON3D"
"""What files say of an earlier deconvolution."""


def number(value: Any, factor: float = 1.0) -> float | None:
    """A finite number times `factor`, or `None` for anything else."""
    try:
        found = float(value) * factor
    except TypeError, ValueError, OverflowError:
        return None
    return found if math.isfinite(found) else None


def positive(value: Any, factor: float = 1.0) -> float | None:
    found = number(value, factor)
    return found if found and found > 0 else None


def colour(parts: Iterable[Any], full: float = 255) -> str:
    """The form "#rrggbb" of the first three parts, each from 0 to `full`. Black is unknown."""
    levels = [min(round(positive(part, 255 / full) or 0), 255) for part in parts][:3]
    return "#" + bytes(levels).hex() if len(levels) == 3 and any(levels) else ""


def hex_colour(text: Any) -> str:
    """From RRGGBB or AARRGGBB."""
    match = re.fullmatch(r"#?(?:[\da-f]{2})?([\da-f]{6})", str(text), re.IGNORECASE)
    return colour(bytes.fromhex(match[1])) if match else ""


def names_a_dye(name: Any) -> bool:
    return bool(re.search(_DYE, str(name).lower()))


def band_in(text: Any) -> tuple[str, ...]:
    """The two ends of a band in the name of a filter, as in "BP 505-530". "LP 560" has no upper
    end, and is given one 100 nm on."""
    if match := re.fullmatch(r"\D*(\d{3})\s*-\s*(\d{3})\D*", str(text)):
        return match.groups()
    match = re.fullmatch(r"\s*(?:LP|BA)\s*(\d{3})\D*", str(text))
    return (match[1], str(int(match[1]) + 100)) if match else ()


def exciting(lasers: Iterable[Any], band: Sequence[Any]) -> float | None:
    """Of the lasers that are on, the line that excites what a band detects."""
    lines = {line for laser in lasers if (line := positive(laser))}
    start = (positive(band[0]) if len(band) else None) or 0
    below = [line for line in lines if line <= start]
    return max(below) if below else lines.pop() if len(lines) == 1 else None


def _first(patterns: Mapping[Any, str], *texts: Any) -> Any:
    text = " ".join(str(text) for text in texts if text).lower()
    return next((word for word, pattern in patterns.items() if re.search(pattern, text)), None)


def optics(
    *,
    lens: Any = "",
    na: Any = None,
    immersion: Any = "",
    immersion_index: Any = None,
    modality: Iterable[Any] = (),
    emission: Any = None,
    band: Sequence[Any] = (),
    excitation: Any = None,
    pinhole_au: Any = None,
    pinhole_um: Any = None,
) -> Optics:
    """`Optics` from a file's own words and numbers. Wavelengths are in nm. `lens` is the name of
    the objective, which stands in for a missing NA or immersion.

    >>> found = optics(lens="EC Plan-Neofluar 40x/1.30 Oil DIC", modality=["LaserScanConfocal"])
    >>> found.na, found.immersion, found.modality
    (1.3, 'oil', 'confocal')
    """
    named = re.search(r"(?:\dx\s*/?|NA:?)\s*([01][.,]\d+)", str(lens), re.IGNORECASE)
    low, high = (positive(end) or 0 for end in (band if len(band) == 2 else (0, 0)))
    kind, light = _first(_MODALITIES, *modality), positive(excitation)
    if kind == "confocal" and light and light > max(positive(emission) or low or math.inf, 680):
        kind = "multiphoton"
    band_nm = (low, high) if 0 < low < high else None
    of_band = Optics(emission_band_nm=band_nm).wavelength_nm or math.inf
    if of_band < (middle := (low + high) / 2) and abs((positive(emission) or 0) - middle) <= 0.5:
        emission = None  # It is only the middle of a wide band, and no property of the dye.
    return Optics(
        na=positive(na) or (positive(named[1].replace(",", ".")) if named else None),
        immersion=_first(_IMMERSIONS, immersion) or _first(_IMMERSIONS, lens),
        immersion_index=positive(immersion_index),
        modality=kind,
        emission_nm=positive(emission),
        emission_band_nm=band_nm,
        excitation_nm=light,
        pinhole_au=positive(pinhole_au),
        pinhole_um=positive(pinhole_um),
    )


class Channel(NamedTuple):
    name: Any = ""
    colour: str = ""
    optics: Optics = Optics()


@dataclass
class Facts:
    """Lengths are in micrometres, by axis letter. What is not a number is unknown."""

    sizes: dict[str, Any] = field(default_factory=dict)
    interval: Any = None
    """In seconds."""
    channels: Sequence[Channel] = ()
    position: dict[str, Any] = field(default_factory=dict)
    text: str = ""
    """Where a result of ours would have its metadata."""
    deconvolved: str = ""
    """What the file says of an earlier deconvolution."""

    def stack(self, data: Any, axes: str, path: Path, assumed: bool = False) -> Stack:
        sizes = {a: size for a, value in self.sizes.items() if (size := positive(value))}
        stack = Stack(data, axes, sizes, positive(self.interval), path.name, assumed=assumed)
        channels = [_checked(channel) for channel in self.channels]
        if channels and len(channels) != stack.channels:  # The objective is the same for all.
            first = channels[0].optics
            lens = Optics(
                na=first.na, immersion=first.immersion, immersion_index=first.immersion_index
            )
            channels = [Channel(optics=first if len(channels) == 1 else lens)] * stack.channels
        names, colours, each = zip(*channels, strict=True) if channels else ((), (), ())
        return stack.replace(
            metadata={"deconvolved": self.deconvolved} if self.deconvolved else {},
            channel_names=names if any(names) else (),
            channel_colours=colours if any(colours) else (),
            optics=each if any(own != Optics() for own in each) else (),
            position_um={
                a: at for a, value in self.position.items() if (at := number(value)) is not None
            },
        )


def _checked(channel: Channel) -> Channel:
    """With a name of printable text, and in transmitted light if that name says so. One
    that has a dye and its emission does not: dic1 is also a gene."""
    name = "".join(c if c.isprintable() else " " for c in str(channel.name or "")).strip()
    own = channel.optics
    dyed = own.emission_nm and names_a_dye(name)
    if (re.search(_LAMP, name.lower()) and not dyed) or (
        re.fullmatch(_MAYBE_LAMP, name.lower()) and not own.emission_nm
    ):
        own = replace(own, modality="transmitted")
    return Channel(name, channel.colour, own)


@contextmanager
def leniently(path: Path) -> Iterator[None]:
    """For the description of channels and optics, without which the pixels are still of use."""
    try:
        yield
    except InputError, MemoryError:
        raise
    except Exception:  # Libraries raise errors of every type on what they do not expect.
        note(
            f"The description of the channels and optics of {path.name} is not valid, so it is"
            " not used.",
            code="unread-metadata",
        )
