"""From what a detector recorded to line integrals, and what varies from slice to slice."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_invprob.errors import InputError, note, warn
from napari_invprob.inputs.images import ImageSources, array_of
from napari_invprob.jobs.imaging.models import PerImage
from napari_invprob.jobs.tomography.beam import beam_changes
from napari_invprob.jobs.tomography.support import open_beam
from napari_invprob.stack import Stack


@dataclass(eq=False)
class Corrections:
    factors: list[PerImage]
    background: PerImage | None = None
    transmission: bool = False
    """Whether the data are intensities, whose logarithm is taken."""
    flat: PerImage | None = None
    """The open beam. Without it, that is 1, or is read off the air beside the sample."""
    dark: PerImage | None = None
    by_air: bool = False
    """Whether a beam that changes is measured in each view."""
    live: np.ndarray | None = None
    """False in the gaps between the detectors."""
    oblique: bool = False
    """Whether a slice holds rays that cross its neighbours, so that its views agree less."""

    def line_integrals(self, data: np.ndarray, where: Mapping[str, int]) -> np.ndarray:
        """The data, or log((flat − dark) / (data − dark)) of a transmission scan. Bins that are
        no brighter than the dark become NaN, and are reported."""
        if self.transmission:
            dark = self.dark(where) if self.dark else np.float32(0)
            signal = data - dark
            if self.flat:
                beam = self.flat(where) - dark
            else:
                level = open_beam(signal.reshape(-1, data.shape[-1]))
                beam = np.array(level if level > 1.5 else 1, np.float32)
            lit = (signal > 0) & (beam > 0)
            if spoilt := np.count_nonzero(~lit & ~np.isnan(data)):
                cause = "{count} bin(s) are no brighter than the dark, and count as unmeasured."
                warn(cause, code="unlit", count=int(spoilt))
            data = np.log(np.divide(beam, signal, out=np.full_like(data, np.nan), where=lit))
            for own in data.reshape(-1, *data.shape[-2:]) if self.by_air else ():
                if (changes := beam_changes(own)) is not None:
                    own -= changes[:, None]
                    note(
                        "The beam fades or flickers in {count} slice(s), so each view was divided"
                        " by the air beside the sample.",
                        "--no-normalise-beam leaves it.",
                        code="beam-varies",
                        count=1,
                        settings=("job.normalise_beam",),
                    )
        return data if self.live is None else np.where(self.live, data, np.float32(np.nan))


def per_bin(stack: Stack, axes: str, name: str, values: Any) -> PerImage:
    """A correction from values for the bins of one sinogram, of each slice or frame, or of all.
    Those that the data's own file holds may be lazy."""
    known = values if isinstance(values, np.ndarray) else np.zeros(1)
    if np.iscomplexobj(known) or not (np.isfinite(known) & (known >= 0)).all():
        raise InputError(f"The {name} must be finite and not negative.")
    for own in (stack.axes, "YX", "ZYX", "TYX"):
        if values.shape == tuple(stack.sizes.get(axis) for axis in own):
            part, kept = Stack(values, own), "".join(a for a in axes if a in own)
            return lambda where: part.load(where, kept)
    raise InputError(
        f"The {name} has shape {values.shape}, but the data have {stack.shape}. Give one value for"
        " each bin of a sinogram, or of all the data."
    )


def field(stack: Stack, axes: str, role: str, sources: ImageSources) -> PerImage | None:
    """The mean of several detector images (Z, bin) or rows; or a blank scan, bin by bin."""
    values = array_of(sources, role) if sources else stack.companion(role)
    if values is None:
        return None
    if values.shape == (stack.sizes["Y"], stack.sizes["X"]) and "Z" not in stack.axes:
        return lambda where: np.asarray(values, np.float32)
    detector = (stack.sizes["Z"], stack.sizes["X"]) if "Z" in stack.axes else (stack.sizes["X"],)
    if values.shape[-len(detector) :] != detector:
        raise InputError(
            f"The {role} have shape {values.shape}, but the detector has {detector}. Give one or"
            " more of its images."
        )
    rows = values.reshape(-1, *detector).mean(axis=0, dtype=np.float32).reshape(-1, detector[-1])
    return lambda where: rows[where.get("Z", 0)]
