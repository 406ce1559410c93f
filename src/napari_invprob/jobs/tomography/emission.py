"""The settings that only PET has, and what they add to the model of a scan."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from napari_invprob.arrays import Shape
from napari_invprob.errors import InputError, note
from napari_invprob.inputs.images import Images, array_of
from napari_invprob.inputs.numbers import Numbers
from napari_invprob.jobs.imaging.models import PerImage
from napari_invprob.jobs.tomography import attenuation
from napari_invprob.jobs.tomography.corrections import Corrections, per_bin
from napari_invprob.jobs.tomography.crystals import Ring, smoothed_randoms
from napari_invprob.jobs.tomography.settings import ScanSettings
from napari_invprob.metrics.curves import frame_starts
from napari_invprob.operators import Projector
from napari_invprob.operators.ring import RingProjector
from napari_invprob.settings import setting
from napari_invprob.stack import Stack

_HALF_LIVES = {
    "C-11": 1221.8,
    "N-13": 597.9,
    "O-15": 122.2,
    "F-18": 6586.2,
    "Cu-64": 45_724.0,
    "Ga-68": 4062.6,
    "Rb-82": 75.5,
    "Zr-89": 282_280.0,
    "I-124": 360_800.0,
}
"""In seconds."""


def _half_life(isotope: str) -> float:
    """From a name such as F-18 or 18F, or from a number of seconds. "none" never decays."""

    def parts(name: str) -> list[str]:
        return sorted(re.findall(r"[a-z]+|\d+", name.lower()))

    if re.fullmatch(r"\d+\.?\d*", isotope) and float(isotope):
        return float(isotope)
    for name, seconds in (_HALF_LIVES | {"none": math.inf}).items():
        if parts(name) == parts(isotope):
            return seconds
    raise InputError(
        f"The isotope {isotope!r} is not known. Give its half-life in seconds, or one of:"
        f" {', '.join(_HALF_LIVES)}, none."
    )


class EmissionSettings(ScanSettings):
    """The mean count is time · attenuation · normalisation · projection + randoms + background."""

    starts: Numbers = setting(
        (),
        "Frame starts",
        "When each frame begins, after the injection; or when the first does.",
        unit="s",
        blank="the file's, or no gaps",
        advanced=True,
    )
    isotope: str | float | None = setting(
        None,
        "Isotope",
        "Correct for its decay since the time 0: a name such as F-18, a half-life in seconds, or"
        " 'none'.",
        blank="the file's",
        advanced=True,
    )
    mu_map: Images = setting(
        (), "μ-map", "The attenuation in 1/cm, as an image centred on the axis.", advanced=True
    )
    delayed: Images = setting(
        (), "Delayed counts", "They are smoothed, and stand for the randoms.", advanced=True
    )
    detectors: int | None = setting(
        None,
        "Detectors",
        "How many a PET ring has, if the bins are not arc-corrected; or 0 if they are.",
        blank="the file's, or found",
        advanced=True,
        ge=0,
    )
    ring: Ring | None = None
    """Its crystals, where the sinograms were found to have gaps."""

    def model_post_init(self, context: Any) -> None:
        super().model_post_init(context)
        _half_life(str(self.isotope or "none"))
        if self.mu_map and self.attenuation:
            raise InputError("Give either --mu-map or --attenuation, since each says all of it.")

    def is_emission(self, stack: Stack) -> bool:
        given = self.mu_map or self.delayed or self.detectors or self.isotope or self.ring
        stated = {"centre", "delayed"} & stack.companions.keys()
        return bool(given or stated) or super().is_emission(stack)

    def _starts(self, stack: Stack) -> np.ndarray | None:
        """Durations that are typed replace all of the file's times."""
        durations = self._durations(stack)
        own = None if self.durations else stack.companion("starts")
        if durations is None and (self.starts or self.isotope not in (None, "none")):
            raise InputError("--isotope and --starts need the frames' times. Give --durations.")
        return None if durations is None else frame_starts(durations, self.starts or own)

    def _half_life(self, stack: Stack) -> float:
        stated = stack.companions.get("half_life", math.inf)
        return _half_life(str(self.isotope)) if self.isotope else float(stated)

    def _seconds(self, stack: Stack) -> np.ndarray | None:
        """With decay at the rate r, a frame counts for ∫ exp(−r t) dt."""
        durations, rate = super()._seconds(stack), math.log(2) / self._half_life(stack)
        if (starts := self._starts(stack)) is None or durations is None or not rate:
            return durations
        note(
            f"Activity is corrected to the time 0, for a half-life of {math.log(2) / rate:g} s.",
            "--isotope none leaves it as it was measured.",
            code="decay",
            settings=("job.isotope",),
        )
        return np.exp(-rate * starts) * -np.expm1(-rate * durations) / rate

    def result_for(self, stack: Stack) -> Stack:
        result, starts = super().result_for(stack), self._starts(stack)
        if starts is None or not (self.starts or "starts" in stack.companions):
            return result
        return result.replace(metadata={**result.metadata, "starts_s": starts.tolist()})

    def _detectors(self, stack: Stack) -> int:
        stated = stack.companions.get("detectors", 2 * stack.sizes["Y"] * bool(self.ring))
        return int(stated) if self.detectors is None else self.detectors

    def _projector(self, stack: Stack, shape: Shape) -> Projector:
        even, detectors = super()._projector(stack, shape), self._detectors(stack)
        if not detectors:
            return even
        bins = stack.sizes["X"]
        centre = bins // 2 if self.centre is None else even.centre
        lag = 0.0
        if detectors == 2 * even.angles.size > 2:  # No views were merged, so each interleaves two.
            lag = (even.angles[0] - even.angles[1]) / 2 * (self.ring.view_sign if self.ring else 1)
        return RingProjector(shape, even.angles, bins, self.bin_width, centre, detectors, lag)

    def _corrections(self, stack: Stack, axes: str, projector: Projector) -> Corrections:
        own = super()._corrections(stack, axes, projector)
        live = self.ring.live(projector.out_shape) if self.ring else None
        if self.attenuation:
            own.factors.append(attenuation.from_factors(stack, axes, self.attenuation))
        if self.mu_map:
            own.factors.append(attenuation.from_map(self.mu_map, projector, self.result_for(stack)))
        if (pairs := stack.companion("ring_pairs")) is not None and not self.normalisation:
            own.factors.append(lambda where: np.array(pairs[where.get("Z", 0)], np.float32))
        randoms, others = self._randoms(stack, axes, live), own.background
        own = replace(own, live=live, oblique="oblique" in stack.companions)
        if randoms and others:
            return replace(own, background=lambda at: randoms(at) + others(at))
        return replace(own, background=randoms or others)

    def _randoms(self, stack: Stack, axes: str, live: np.ndarray | None) -> PerImage | None:
        """A file's delayed counts give way to a `background`, which includes the randoms."""
        values = None if self.background else stack.companion("delayed")
        if (values := array_of(self.delayed, "delayed") if self.delayed else values) is None:
            return None
        delayed, shape = per_bin(stack, axes, "delayed counts", values), stack.shape[-2:]
        ring = self.ring
        if not ring and self._detectors(stack) == 2 * stack.sizes["Y"]:
            ring = Ring(centre=stack.sizes["X"] // 2)
        seconds = self._durations(stack)

        @lru_cache(maxsize=4)
        def randoms(*where: tuple[str, int]) -> np.ndarray:
            counts = delayed(dict(where))
            if counts.ndim < len(axes):  # They are of the whole scan.
                shares = np.ones(stack.sizes["T"]) if seconds is None else seconds
                counts = np.multiply.outer(shares / shares.sum(), counts)
            return smoothed_randoms(counts, np.ones(shape, bool) if live is None else live, ring)

        def at(where: Mapping[str, int]) -> np.ndarray:
            return randoms(*where.items())

        return at
