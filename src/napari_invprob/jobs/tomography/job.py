"""Tomography, and what one sinogram tells it: the kind of values, the angles, the axis of rotation
and the extent of the sample."""

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import ndimage

from napari_invprob.errors import findings_to, note, warn
from napari_invprob.estimation.sampling import middles
from napari_invprob.jobs.components import Components
from napari_invprob.jobs.layout import Layout
from napari_invprob.jobs.sampler import Sampler, kept
from napari_invprob.jobs.tomography.conjugate_views import (
    Match,
    by_conjugates,
    full_turn,
    off_centre,
    rotation_centre,
)
from napari_invprob.jobs.tomography.crystals import ring_with_gaps
from napari_invprob.jobs.tomography.emission import EmissionSettings
from napari_invprob.jobs.tomography.support import (
    are_intensities,
    covered,
    round_outline,
    sample_radius,
)
from napari_invprob.operators import Projector
from napari_invprob.operators.projector import inpainted, is_full_turn
from napari_invprob.steps import Steps

_WEDGE = 150  # Degrees. A scan that covers fewer has a wedge missing.


class Tomography(EmissionSettings):
    """Reconstruct slices from sinograms: parallel-beam or fan-beam CT, PET, or all frames of
    dynamic PET together."""

    name = "tomography"
    label = "CT and PET"

    @kept
    def _surveyed(self, sampler: Sampler) -> Self:
        """These settings, as the data complete or correct them."""
        survey = _Survey(self, sampler)
        ring = survey.job.ring or "centre" in sampler.stack.companions  # Its geometry is known.
        if self.centre is not None or not ring:
            survey.turn()
            survey.centre()
        survey.extent()
        survey.outline()
        return self.replace(**survey.found)

    def layout(self, sampler: Sampler, recipe: Components) -> Layout:
        """All channels share the geometry of the first, which decides the size of the result."""
        layout = EmissionSettings.layout(self._surveyed(sampler.of(0)), sampler, recipe)
        return replace(layout, noun="bin")

    def learn(self, sampler: Sampler) -> Steps[Self]:
        yield
        return self._surveyed(sampler.of(0))


class _Survey:
    def __init__(self, job: Tomography, sampler: Sampler) -> None:
        self.given, self.stack = job, sampler.stack
        self.found: dict[str, Any] = {}
        axes = "TYX" if self.stack.sizes.get("T", 1) > 1 else "YX"
        loaded = [(sampler.load(at, axes), at) for at in middles(sampler.places(axes), 3)]
        raw, place = max(loaded, key=lambda one: float(np.std(inpainted(one[0]))))
        if not job.has_flats(self.stack) and job.values != "transmission":
            self._gaps(sum(data.reshape(-1, *data.shape[-2:]).sum(axis=0) for data, _ in loaded))
        emission, bins = self.job.is_emission(self.stack), raw.shape[-1]
        unknown = job.values == "auto" and not emission and not job.has_flats(self.stack)
        if unknown and are_intensities(inpainted(raw).reshape(-1, bins)):
            self.found["values"] = "transmission"
            note(
                "The sample is dark on a bright beam, so the logarithm is taken. With no flats, the"
                " open beam is read off the brightest bins.",
                "If these are line integrals, give --values line-integrals.",
                code="raw-counts",
                settings=("job.values",),
            )
        scan = self.job.model(self.stack, 0)
        with findings_to(lambda _: None):
            integrals = scan.corrections.line_integrals(raw, place)
        self.counts = emission or scan.holds_counts(integrals)
        if self.counts and job.remove_rings:
            self.found["remove_rings"] = False
        self.sinogram = inpainted(integrals).reshape(-1, *raw.shape[-2:]).sum(axis=0)

    def _gaps(self, sinogram: Any) -> None:
        """Gaps also show that the bins are not arc-corrected, and where the axis is."""
        if self.given.detectors == 0 or not (ring := ring_with_gaps(sinogram)):
            return
        self.found["ring"] = ring
        note(
            f"{len(ring.dead)} of the ring's {2 * len(sinogram)} crystals are gaps or dead, so"
            f" {1 - ring.live(sinogram.shape).mean():.0%} of the bins are left out. The bins are"
            " taken as not arc-corrected.",
            "If they are, give --detectors 0.",
            code="gaps",
            settings=("job.detectors",),
        )

    @property
    def job(self) -> Tomography:
        return self.given.replace(**self.found)

    def _parallel(self, **changes: Any) -> tuple[Projector, np.ndarray]:
        """The projector and the sinogram, as those of a parallel beam."""
        projector = self.job.replace(**changes).model(self.stack, 0).projector
        return projector.only(projector.in_shape[-2:]).rebinned(self.sinogram)

    def turn(self) -> None:
        job, views = self.given, len(self.sinogram)
        stated, angles = job.stated_angles(self.stack), job.view_angles(self.stack)
        ranged = len(job.angles) == 2 < views and abs(job.angles[1] - job.angles[0]) == 360
        if is_full_turn(angles) and not ranged:
            return
        fan = job.fan(self.stack)
        turns = (
            full_turn(self._parallel(angles=(0, 360), source_side=side)[1])
            for side in (("below", "above") if fan else ("auto",))
        )
        if (turn := next((one for one in turns if one is not None), None)) is None:
            return
        first, last = job.angles if ranged else (0, 360)
        span = first, first + (last - first) * turn[1] * views / 360
        closed = ", the last of which repeats the first" if turn[-1] == 360 else ""
        if stated is None or (ranged and closed):
            self.found["angles"] = span if closed else (first, last)
            note(
                f"The {views} views{closed}{',' * bool(closed)} make a full turn.", code="full-turn"
            )
        elif not ranged:
            warn(
                f"The angles span {np.ptp(angles):.0f}°, but the views look like a full turn.",
                "Give --angles 0:360.",
                code="angles-disagree",
                settings=("job.angles",),
            )

    def _conjugates(self) -> Match | None:
        """Where a full turn is at hand. It also shows on which side a fan's source is."""
        free = self.given.source_side == "auto" and self.given.fan(self.stack)
        matches = {}
        for side in ("below", "above") if free else (self.given.source_side,):
            parallel, sinogram = self._parallel(source_side=side)
            if match := by_conjugates(sinogram, parallel.angles):
                matches[side] = match
        side = min(
            matches, key=lambda key: matches[key].mismatch * (1 + (key == "above")), default=""
        )
        if free and side == "above":
            self.found["source_side"] = side
            note("The fan's source is above the image at the angle 0.", code="source-side")
        return matches.get(side)

    def centre(self) -> None:
        given, middle = self.given.centre, (self.sinogram.shape[1] - 1) / 2
        match, (parallel, sinogram) = self._conjugates(), self._parallel()
        if isinstance(given, float):
            found = match.centre if match else off_centre(sinogram, parallel.angles, given)
            if found is not None and abs(found - given) > 1.5:
                warn(
                    f"The centre of rotation is given as bin {given:g}, but the views put it at"
                    f" {found:.1f}.",
                    "Leave --centre out.",
                    code="centre-disagrees",
                    settings=("job.centre",),
                )
            return
        wanted = given == "auto" or self.given.has_flats(self.stack)
        if match:
            found = match.centre if wanted or abs(match.centre - middle) > 0.2 else None
        elif wanted:
            found = rotation_centre(sinogram, parallel.angles)
        else:
            found = off_centre(sinogram, parallel.angles, middle)
        if found is not None:
            self.found["centre"] = round(found, 3)
            cause = f"The centre of rotation was found at bin {found:.2f}."
            note(cause, "Set it with --centre.", code="centre", settings=("job.centre",))

    def extent(self) -> None:
        """The result holds all that a full turn sees, and the unknown holds all of the sample."""
        (parallel, sinogram), job = self._parallel(), self.given
        bins, centre, side = sinogram.shape[1], parallel.centre, parallel.in_shape[-1]
        near, far = sorted([centre, bins - 1 - centre])
        all_round = is_full_turn(parallel.angles)
        if all_round and far - near > 0.2 * bins and not job.size:
            self.found["size"] = side = round((2 * far + 1) * job.bin_width)
        if self.counts or job.grid:
            return
        if radius := sample_radius(sinogram, centre, all_round):
            note(
                "The sample is wider than the detector, so it is reconstructed on a larger grid."
                " The overall level of such a result is uncertain.",
                code="wide-sample",
            )
        else:
            radius = _overhang(parallel, sinogram)
        if (rim := math.ceil(radius * job.bin_width - side / 2)) > 0:
            self.found["grid"] = side + 2 * rim

    def outline(self) -> None:
        parallel, sinogram = self._parallel()
        degrees = covered(parallel.angles)
        if degrees > _WEDGE or parallel.angles.size < 12:
            return
        cause = f"The views cover only {degrees:.0f}°, so edges along the missing rays are blurred."
        alone = len(self.stack.images("YX")) == 1  # Each slice would have an outline of its own.
        free = self.given.outline == "auto" and alone and not self.counts
        if free and (disc := round_outline(parallel, sinogram)):
            self.found["cylinder"] = disc
            cause += " The sample's shadows are those of a cylinder, so it is taken for one."
            note(
                cause,
                "If it is none, give --outline none.",
                code="missing-wedge",
                settings=("job.outline",),
            )
        else:
            note(cause, code="missing-wedge")


def _overhang(parallel: Projector, sinogram: np.ndarray) -> float:
    """How far the sample reaches, in bins, if it casts a shadow beyond that of the image."""
    turn, s = np.deg2rad(parallel.angles), abs(np.arange(sinogram.shape[1]) - parallel.centre)
    square = (abs(np.cos(turn)) + abs(np.sin(turn))) * parallel.in_shape[-1] / 2
    if not (beyond := s > square[:, None] / parallel.bin_width + 4).any():
        return 0.0
    smooth = ndimage.uniform_filter(sinogram, 3, mode="nearest")
    shadow = smooth > 0.12 * np.quantile(smooth, 0.99) + 3 * np.std(sinogram - smooth)
    if np.mean(shadow & beyond) < 0.002:
        return 0.0
    return float(s[shadow.any(axis=0)].max() + 4)
