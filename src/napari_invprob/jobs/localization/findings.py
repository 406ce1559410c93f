"""What to tell the user when a calibration cannot be believed."""

import numpy as np

from napari_invprob.errors import note, warn
from napari_invprob.jobs.localization import population
from napari_invprob.jobs.localization.calibration import CHEAPEST, Calibrated
from napari_invprob.jobs.localization.emitters import SHAPE
from napari_invprob.jobs.localization.instrument import FixedParameters
from napari_invprob.jobs.localization.psf_table import NARROWEST, WIDEST
from napari_invprob.jobs.localization.static import FEWEST_FRAMES

_OTHER_WIDTH = 0.15
_MISFIT = 0.12  # Of the light. Lone spots in simulations of real optics leave under half of that.
_SPLIT = 0.2  # Close neighbours of a row, beyond twice what chance gives it.
_UNEVEN = 2.0  # Times the variance of the noise.
_AT_THE_ENDS = 0.1  # The share of the molecules.


def judge(found: Calibrated, fixed: FixedParameters) -> None:
    """Report what does not fit. With no molecules to go by, there is nothing to say."""
    known, emitters = found.instrument, population.emitters(found.fits)
    if not len(emitters):
        return
    if known.smoothed:
        note(
            "The noise is correlated between pixels, as after registration or smoothing. The fit"
            " allows for that, but its photon counts and uncertainties are rough.",
            "Localize the raw frames, and correct the drift in the table.",
            code="correlated-noise",
        )
    if not known.camera.known:
        warn(
            "The noise does not tell the camera's gain, so intensities are not in photons.",
            "Give the gain and the offset (--gain, --offset).",
            code="gain-unknown",
            settings=("job.gain", "job.offset"),
        )
    own, other = population.neighbour_counts(found.fits, found.parts)
    split = own > 2 * other + _SPLIT and len(emitters) >= 2 * population.FEWEST
    if split or (found.misfit > _MISFIT and population.scattered(found.fits, 0.25)):
        _report_misfit(beads=fixed.psf is not None)
    if fixed.psf:
        _judge_depth(found, emitters[:, SHAPE])
    else:
        _judge_width(found, fixed.width, len(emitters))
    if known.static.error_variance is not None:
        warn(
            "The background is uneven, and the frames are too few to show what stays of it. Faint"
            " molecules on it are lost, and sharp specks of it get rows.",
            f"Localize a movie of {FEWEST_FRAMES} frames or more.",
            code="few-frames",
        )
    elif known.errors.correlation > _UNEVEN:
        warn(
            f"What the fit leaves varies {known.errors.correlation:.1f} times as much as the noise"
            " should, so faint molecules are lost and some rows may be background. The background"
            " changes from frame to frame, or the frames were filtered or resampled.",
            "Localize the raw frames, and filter the table by intensity.",
            code="uneven-residual",
        )
    if known.prior.lam <= CHEAPEST:
        warn(
            "The molecules lie too close to be told apart, so many rows stand for several.",
            "Leave out the first frames (--frames), or record with fewer molecules on at a time.",
            code="too-dense",
            settings=("job.frames",),
        )


def _judge_width(found: Calibrated, given: float | None, count: int) -> None:
    known, seen = found.instrument, found.seen_width
    width = known.psf.width / known.widening
    if known.learnt:
        note("The spots are not Gaussians, so their PSF was learnt from them.", code="psf-learnt")
    if given and abs(seen / given - 1) > _OTHER_WIDTH and (known.learnt or width == given):
        warn(
            f"The spots are {seen / given:.2f} times as wide as the PSF.",
            "Check its width and the pixel size, or leave the width out to have it measured.",
            code="psf-width",
        )
    elif given and not known.learnt and abs(width / given - 1) > 0.01:
        warn(
            f"The spots are {width / given - 1:.0%} wider than the PSF, as when some are out of"
            " focus. The joint fit takes their own width.",
            code="psf-width",
        )
    elif count >= population.FEWEST and not 1.1 * NARROWEST < seen < 0.9 * WIDEST:
        warn(
            f"The spots have a FWHM of {2.355 * seen:.2g} pixels, which no molecule has. They may"
            " be hot pixels or parts of the background.",
            "Look at the rows over the movie, and give the PSF's width (--fwhm).",
            code="spot-width",
            settings=("job.psf.fwhm",),
        )


def _report_misfit(beads: bool) -> None:
    if beads:
        warn(
            "The spots do not look like the beads, so z is not to be trusted, and one molecule may"
            " get several rows.",
            "Record the beads with the optics, the camera and the colour of the movie (--beads).",
            code="beads-misfit",
            settings=("job.beads",),
        )
    else:
        warn(
            "No one PSF describes the spots, so one molecule may get several rows. Some spots may"
            " be specks of the background, which a short movie cannot tell from molecules.",
            "Look at the rows over the movie. Localize all of it, or give beads for 3-D (--beads).",
            code="psf-misfit",
            settings=("job.beads",),
        )


def _judge_depth(found: Calibrated, levels: np.ndarray) -> None:
    top = len(found.instrument.psf.planes) - 1
    share = np.mean((levels < 0.5) | (levels > top - 0.5))
    if share > _AT_THE_ENDS and len(levels) >= population.FEWEST:
        warn(
            f"{share:.0%} of the molecules lie at the ends of the range of z that the beads cover.",
            "Record the beads over a longer range, or filter the table by z.",
            code="depth-range",
        )
