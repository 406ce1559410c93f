"""Drift from fiducials: beads that are seen in most frames of a movie."""

import numpy as np
from scipy import ndimage, signal
from scipy.spatial import KDTree

from napari_invprob.errors import InputError, note, warn
from napari_invprob.localizations.drift import Drift
from napari_invprob.localizations.tracks import groups, lifetimes, tracks
from napari_invprob.points import CHANNEL, FRAME, Points, X, Y, Z

_STEP = 100.0  # nm. The furthest that a bead moves from frame to frame.
_JITTER = 25.0  # nm. A bead with an uncertainty of up to 11 nm stays within it.
_GAP = 2  # Frames.
_REJOIN = 300.0  # nm. The furthest that a bead moves while it is not seen.
_SHARE = 0.5  # Of the frames, in which a bead is seen.
_FEWEST, _MOST = 20, 30  # Frames that a movie needs, and beads that are used.
_WANDER = 10.0  # nm. A bead that strays so far from the others is loose.


def drift_from_fiducials(points: Points) -> Drift | None:
    """The drift at each frame: the mean movement of the beads that agree, smoothed as far as
    cross-validation allows. It warns, and gives `None`, if no two agree."""
    frames, beads = np.unique(points[FRAME]), _beads(points)
    columns = [Y, X] if points.depths is None else [Y, X, Z]
    coordinates = np.column_stack([points[name] for name in columns]).astype(float)
    traces = np.full((len(beads), len(frames), len(columns)), np.nan)
    for trace, rows in zip(traces, beads, strict=True):
        trace[np.searchsorted(frames, points[FRAME][rows])] = coordinates[rows]
    if not len(traces := _agreeing(traces)):
        return None
    every, shifts, errors = np.arange(frames[0], frames[-1] + 1), {}, []
    for axis, name in enumerate(columns):
        path = _common_path(traces[..., axis])
        if (seen := np.isfinite(path)).sum() < _FEWEST // 2:
            warn("The fiducials have no z, so only x and y are corrected.", code="drift-unmeasured")
            continue
        smooth, error = _smoothed(path[seen])
        shifts[name] = np.interp(every, frames[seen], smooth - smooth[0])
        errors.append(error)
    unseen = int(np.isnan(traces[..., 0]).all(axis=0).sum())
    if unseen > 0.1 * len(frames):
        warn(
            "No fiducial is seen in {count} frames, whose drift is taken from their neighbours.",
            "If the beads bleach, use --drift-segments.",
            code="fiducials-unseen",
            count=unseen,
            settings=("drift_segments",),
        )
    source = f"{len(traces)} fiducial" + "s" * (len(traces) > 1)
    return Drift(every, shifts, source, float(np.mean(errors[:2])))


def _beads(points: Points) -> list[np.ndarray]:
    """The rows of each bead, for those that are seen most often."""
    frames, count = points[FRAME], len(np.unique(points[FRAME]))
    found: list[np.ndarray] = []
    if count >= _FEWEST:
        track = tracks(points, _STEP, _GAP)
        long = np.flatnonzero(np.bincount(track) >= max(_FEWEST / 2, count / 200))
        begins, ends = (rows[long] for rows in lifetimes(frames, track))
        places = points.positions
        near = KDTree(places[ends]).sparse_distance_matrix(
            KDTree(places[begins]), _REJOIN, output_type="ndarray"
        )
        bead = np.full(track.max() + 1, -1)
        bead[long] = groups(*_continuations(points, ends, begins, near), len(long))
        sizes = np.bincount(bead[track] + 1)
        members = np.split(np.argsort(bead[track], kind="stable"), sizes.cumsum()[:-1])[1:]
        for rows in sorted(members, key=len, reverse=True):
            if len(rows) < _SHARE * count or len(found) == _MOST:
                break
            rows = _one_a_frame(frames, places, rows)
            if len(rows) >= _SHARE * count and _is_steady(places[rows]):
                found.append(rows)
    if not found:
        raise InputError(
            f"{points.name} has no fiducial: nothing holds still in half of its frames, of which"
            f" there must be {_FEWEST}. Use the table from before merging, or --drift-segments."
        )
    return found


def _continuations(
    points: Points, ends: np.ndarray, begins: np.ndarray, near: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of tracks that begin `near` the end of another, the first that begins after it."""
    last, first = ends[near["i"]], begins[near["j"]]
    wait = points[FRAME][first] - points[FRAME][last]
    allowed = wait > 0
    if CHANNEL in points.columns:
        allowed &= points[CHANNEL][first] == points[CHANNEL][last]
    near = near[allowed][np.argsort(wait[allowed], kind="stable")]
    for side in "ij":
        near = near[np.sort(np.unique(near[side], return_index=True)[1])]
    return near["i"], near["j"]


def _one_a_frame(frames: np.ndarray, places: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A bead's rows, without the molecules beside it that its track has taken in."""
    rows = rows[np.argsort(frames[rows], kind="stable")]
    distances = np.linalg.norm(places[rows] - ndimage.median_filter(places[rows], (9, 1)), axis=1)
    rows = rows[np.lexsort((distances, frames[rows]))]
    return rows[np.unique(frames[rows], return_index=True)[1]]


def _is_steady(places: np.ndarray) -> bool:
    """Whether a track lies midway between where it was and where it will be, as a bead does under
    any slow drift. One that goes from molecule to molecule through a crowd does not."""
    lag = int(np.clip(len(places) // 20, 4, 25))
    misses = places[lag:-lag] - (places[: -2 * lag] + places[2 * lag :]) / 2
    return bool(np.quantile(np.linalg.norm(misses, axis=1), 0.8) < _JITTER)


def _agreeing(traces: np.ndarray) -> np.ndarray:
    """The traces, by bead, frame and axis, without those of loose beads."""
    if len(traces) == 1:
        return traces
    strays = np.array([[_wander(a - b) for b in traces] for a in traces])
    closest = strays[np.triu_indices(len(traces), 1)].min()
    if closest > 2 * _WANDER:
        warn(
            f"The {len(traces)} fiducials move {closest:.0f} nm or more against each other, so the"
            " drift cannot be measured, and is not corrected.",
            "Use --drift-segments, or delete the points of loose beads.",
            code="fiducials-disagree",
            settings=("drift_segments",),
        )
        return traces[:0]
    close = strays <= max(_WANDER, 2 * closest)
    kept = close[close.sum(axis=1).argmax()]
    if not kept.all():
        note(
            "{count} fiducial(s) move against the others, and are not used.",
            code="fiducials-loose",
            count=int(np.sum(~kept)),
        )
    return traces[kept]


def _wander(differences: np.ndarray) -> float:
    """The slow lateral movement of one bead against another, beyond their noise, in nm."""
    lateral = differences[np.isfinite(differences[:, 0]), :2]
    if len(lateral) < 4:
        return 0.0
    noise = np.mean(np.diff(lateral, axis=0) ** 2, axis=0) / 2
    return float(np.sqrt(max(np.sum(lateral.var(axis=0) - noise), 0)))


def _common_path(traces: np.ndarray) -> np.ndarray:
    """The path that fits trace = offset + path best, along one axis. NaN is where none is seen."""
    traces = traces[np.isfinite(traces).sum(axis=1) > 2]
    seen, values = np.isfinite(traces), np.nan_to_num(traces)
    jitter = [np.median(abs(np.diff(trace[np.isfinite(trace)], 2))) for trace in traces]
    weights = seen / np.maximum(jitter, 0.1).reshape(-1, 1) ** 2
    totals = weights.sum(axis=0)
    shares = weights / np.where(totals > 0, totals, 1)
    # The normal equations of the offsets, once the path is eliminated.
    normal = np.diag(weights.sum(axis=1)) - weights @ shares.T
    means = (shares * values).sum(axis=0)
    ridge = 1e-9 * np.diag(weights.sum(axis=1))
    offsets = np.linalg.solve(normal + ridge, (weights * (values - means)).sum(axis=1))
    return np.where(totals > 0, means - offsets @ shares, np.nan)


def _smoothed(path: np.ndarray) -> tuple[np.ndarray, float]:
    """Local parabolas through the path, over the window that predicts left-out frames best; and
    the noise that remains in them."""
    fits = []
    for window in (n for n in (5, 9, 17, 33, 65, 129, 257, 513) if n <= len(path)):
        smooth = signal.savgol_filter(path, window, 2)
        own = signal.savgol_coeffs(window, 2)[window // 2]
        misfit = np.mean((smooth - path) ** 2) / (1 - own)
        fits.append((misfit / (1 - own), window, smooth, float(np.sqrt(own * misfit))))
    return min(fits)[2:]
