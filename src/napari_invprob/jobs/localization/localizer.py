"""The calibration of one channel of a movie, which turns its frames into rows."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_invprob import points
from napari_invprob.errors import warn
from napari_invprob.jobs.base import Calibration, Update, apart
from napari_invprob.jobs.localization.depth import DepthScale
from napari_invprob.jobs.localization.emitters import (
    FLUX,
    POSITION_VARIANCE,
    SHAPE,
    SHAPE_VARIANCE,
    X,
    Y,
)
from napari_invprob.jobs.localization.frames import Part
from napari_invprob.jobs.localization.instrument import Instrument
from napari_invprob.jobs.localization.methods import Found, Method
from napari_invprob.jobs.localization.psf_table import without_pixel
from napari_invprob.jobs.outputs import Columns
from napari_invprob.jobs.sampler import Block, Sampler, kept
from napari_invprob.psf.gaussian import FWHM_PER_SIGMA
from napari_invprob.steps import yielding

SATURATED, SIGMA_X, SIGMA_Y = "saturated", "sigma1 [nm]", "sigma2 [nm]"
_FINDING = Update("Localizing")


@dataclass(frozen=True)
class Localizer(Calibration):
    instrument: Instrument
    pixel_nm: float
    method: Method
    kernel: np.ndarray | None
    """The PSF on the method's grid, if it has one."""
    depths: DepthScale | None
    saturates: bool
    """Whether the rows say if they hold a saturated pixel."""
    lam: float = 0.0

    @property
    def overlap(self) -> Mapping[str, int]:
        """Two knots of the background, or two spots if those reach further."""
        known = self.instrument
        return dict.fromkeys("YX", math.ceil(2 * max(known.knots.spacing, known.psf.radius)))

    @property
    def estimates(self) -> Mapping[str, Any]:
        known, camera = self.instrument, self.instrument.camera
        found: dict[str, Any] = {
            **{key: float(getattr(camera, key)) for key in ("offset", "gain", "excess", "read")},
            "fwhm": FWHM_PER_SIGMA * float(self._sigma(np.array(known.psf.width))),
            "photons": camera.excess * known.prior.flux,
            "photons_spread": known.prior.flux_spread,
            "psf": "beads" if self.depths else "learnt" if known.learnt else "gaussian",
            "psf_error": known.errors.psf,
            "background_scale": known.knots.spacing * self.pixel_nm,
            "background_texture": known.static.textures is not None,
        }
        if self.depths:
            found["z_range"] = sorted(
                self.depths.at(np.array([0, len(known.psf.planes) - 1])).tolist()
            )
        return found

    def lock(self) -> dict[str, Any]:
        """The camera goes in as settings, since the movie's background is measured in its units.
        Beads give the same PSF for each movie anyway."""
        known, camera = self.instrument, self.instrument.camera
        given = {"gain": camera.gain, "offset": camera.offset, "excess_noise": camera.excess}
        shape = {name: getattr(known, name) for name in ("psf", "learnt", "widening")}
        return {
            "camera": given if camera.maps is None else {},
            "gain known": camera.known,
            "shape": {} if self.depths else shape,
            "kernel": self.kernel,
            "lam": self.lam,
        }

    def locked(self, lock: Mapping[str, Any]) -> Localizer:
        if not lock["gain known"]:
            cause = "The locked gain is a guess, so intensities are not in photons."
            warn(cause, "They can still be compared between the files.", code="gain-unknown")
        instrument = replace(self.instrument, **lock["shape"])
        return replace(self, instrument=instrument, kernel=lock["kernel"], lam=lock["lam"])

    def differences(self, locked: Localizer, sampler: Sampler) -> Iterator[str]:
        own, other = (one.instrument.psf.width for one in (self, locked))
        yield from apart("the width of the molecules", own, other, 1.25)

    def summary(self, lam: float) -> str:
        known = self.estimates
        psf = f"{'learnt PSF, ' * self.instrument.learnt}FWHM {known['fwhm']:.0f} nm"
        if self.depths:
            psf = "z from {:.0f} to {:.0f} nm".format(*known["z_range"])
        photons = f"{known['photons']:.0f} photons ± {known['photons_spread']:.0%}"
        texture = ", textured background" * known["background_texture"]
        return f"λ = {lam:.3g}; {psf}, {self.instrument.camera}, {photons}{texture}"

    def solve(self, block: Block, lam: float, warm: Update | None) -> Iterator[Update | None]:
        finder = _finder(block.sampler, self.method, localizer=self)
        window, saturated = (block.region["Y"], block.region["X"]), block.saturated
        frame = block.position.get("T", 0)
        part = Part(block.data, frame, window, saturated if saturated.any() else None)
        found = yield from yielding(_FINDING, finder.find(part, lam))
        yield _FINDING._replace(
            table={k: v.round(3) for k, v in self._columns(found, part).items()}
        )

    def _columns(self, found: Found, part: Part) -> Columns:
        """Emitters that lie outside what was measured have done their job, which was to explain the
        light that they shed into it."""
        known, pixel, shape = self.instrument, self.pixel_nm, np.array(part.data.shape)
        nearest = np.floor(found.emitters[:, [Y, X]] + 0.5).astype(int)
        near = np.clip(nearest[:, :, None] + np.arange(-1, 2), 0, shape[:, None] - 1)
        around = (near[:, 0, :, None], near[:, 1, None, :])
        inside = ((nearest >= 0) & (nearest < shape)).all(axis=1)
        inside &= np.isfinite(part.data[around]).sum(axis=(1, 2)) > 3
        emitters, psf = found.emitters[inside], known.psf
        columns = {
            points.X: pixel * (emitters[:, X] + 0.5),
            points.Y: pixel * (emitters[:, Y] + 0.5),
            points.SIGMA: self._sigma(psf.width_at(emitters[:, SHAPE])),
            points.INTENSITY: known.camera.excess * emitters[:, FLUX],
            points.OFFSET: known.camera.photons(found.background[*nearest[inside].T]),
            points.UNCERTAINTY: pixel * np.sqrt(emitters[:, POSITION_VARIANCE]),
        }
        if self.depths:
            columns[points.Z] = self.depths.at(emitters[:, SHAPE])
            columns[points.UNCERTAINTY_Z] = (
                abs(self.depths.step) * emitters[:, SHAPE_VARIANCE] ** 0.5
            )
            for name, widths in zip((SIGMA_X, SIGMA_Y), psf.widths.T[::-1], strict=True):
                widths = np.interp(emitters[:, SHAPE], np.arange(len(widths)), widths)
                columns[name] = self._sigma(widths)
        if self.saturates:
            marks = np.zeros(part.data.shape, bool) if part.saturated is None else part.saturated
            columns[SATURATED] = marks[around].any(axis=(1, 2))[inside].astype(int)
        return columns

    def _sigma(self, widths: np.ndarray) -> np.ndarray:
        return self.pixel_nm * without_pixel(widths / self.instrument.widening)


@kept
def _finder(sampler: Sampler, method: Method, *, localizer: Localizer) -> Any:
    return method.finder(localizer.instrument, localizer.kernel)
