"""Drift from the structure itself, by redundant cross-correlation.

Wang et al., "Localization events-based sample drift correction for localization microscopy with
redundant cross-correlation algorithm". A correlation always has a peak, even between pictures that
share nothing. So the drift is also measured from two halves of the molecules, and is believed only
as far as those agree.
"""

import math
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy import ndimage
from scipy.interpolate import make_interp_spline
from scipy.spatial import KDTree

from napari_invprob.errors import InputError, warn
from napari_invprob.localizations.drift import Drift
from napari_invprob.localizations.merging import AXIAL
from napari_invprob.localizations.tracks import lifetimes, tracks
from napari_invprob.points import FRAME, Points, X, Y, Z

_PIXELS = (25.0, 100.0)  # nm, for fine structure and for diffuse.
_LARGEST = 768  # Pixels. A larger field is folded onto itself, which keeps its correlations.
_FEWEST = 10  # Molecules in a segment.
_SURVEYED = 1000, 20_000  # The fewest and the most molecules for a quick look at the drift.
_REACH = 12  # Each segment is compared with this many that follow it.
_SPLITS = 6  # Two halves of two segments may well agree by chance, but not so many times.
_SAME_MOLECULE = 80.0  # nm
_LOST = 40.0  # nm. A segment with a larger error has found a false peak.
_HARMLESS = 8.0  # nm. A smaller error is accepted, however small the drift.
_Z_BIN, _Z_RANGE, _Z_COLUMN = 5.0, 1500.0, 40.0  # nm

Measure = Callable[[Sequence[np.ndarray]], np.ndarray]
"""From the rows of each segment to a row of its coordinates, whose origin is arbitrary."""


class _Path(NamedTuple):
    segments: int
    times: np.ndarray
    places: np.ndarray
    error: float
    rows: np.ndarray
    """The rows of the segments that were placed."""
    lost: int
    """The number of segments that could not be placed."""

    def at(self, frames: np.ndarray, margin: float) -> np.ndarray:
        """The places at `frames`. Beyond the segments they go on for `margin` frames, and rest."""
        frames = np.clip(frames, self.times[0] - margin, self.times[-1] + margin)
        return make_interp_spline(self.times, self.places, k=1)(frames)


def drift_by_correlation(points: Points, segments: int) -> Drift | None:
    """The drift between so many parts of the movie, or between fewer if those are too sparse.
    It warns, and gives `None`, if no number of parts will do."""
    if (count := len(_Movie.cut(points[FRAME], segments))) < 2:
        raise InputError(
            f"Drift correction needs two segments with {_FEWEST} molecules or more, and"
            f" {points.name} has {count}. Use fewer segments, or a longer movie."
        )
    movie = _Movie(points)
    measures = [_lateral_measure(points, pixel) for pixel in _PIXELS]
    if not (lateral := movie.finest_path(measures, segments, 1.0)):
        warn(
            f"The drift of {points.name} cannot be measured, and is not corrected: the parts of the"
            " movie share too little structure.",
            "Use a longer movie, or beads and --fiducials.",
            code="drift-unmeasured",
            settings=("fiducials",),
        )
        return None
    _report(lateral, segments, "drift")
    drift = movie.drift({(Y, X): lateral})
    if points.depths is None:
        return drift
    movie.usable = np.isin(np.arange(len(points)), lateral.rows)
    if axial := movie.finest_path([_axial_measure(drift.undone(points))], lateral.segments, AXIAL):
        _report(axial, lateral.segments, "drift along z")
        return movie.drift({(Y, X): lateral, (Z,): axial})
    warn(
        f"The drift of {points.name} along z cannot be measured, so only x and y are corrected.",
        "Use a longer movie, or beads and --fiducials.",
        code="drift-unmeasured",
        settings=("fiducials",),
    )
    return drift


def rough_drift(points: Points) -> float:
    """The least drift over the whole movie, in nm, that three parts of it prove; else 0."""
    if len(points) < _SURVEYED[0]:
        return 0.0
    if len(points) > _SURVEYED[1]:  # The molecules in a strip of the field are enough.
        points = points.select(points[X] <= np.quantile(points[X], _SURVEYED[1] / len(points)))
    path = _Movie(points)._path(_lateral_measure(points, 2 * _PIXELS[0]), 3, 1.0)
    if path is None:
        return 0.0
    shift = float(np.linalg.norm(path.places[-1] - path.places[0]))
    whole = np.ptp(points[FRAME]) / np.ptp(path.times)
    return shift * whole if shift > 5 * path.error else 0.0


def _report(path: _Path, wanted: int, what: str) -> None:
    if path.segments < wanted:
        warn(
            f"{wanted} segments are too sparse to show the {what}, so {path.segments} are used.",
            "Faster drift stays uncorrected; beads and --fiducials would follow it.",
            code="drift-fewer-segments",
            settings=("fiducials",),
        )
    if path.lost:
        warn(
            f"The {what} cannot be measured in {{count}} of {path.segments} segments, and is taken"
            " from their neighbours.",
            "Lower --drift-segments, or leave the sparse frames out with --filter.",
            code="drift-segments-lost",
            count=path.lost,
            settings=("drift_segments", "filter"),
        )


class _Movie:
    """The molecules of a table in segments of time, and in halves that share no molecule."""

    def __init__(self, points: Points) -> None:
        self.frames = frames = points[FRAME]
        self.first, self.last = int(frames.min()), int(frames.max())
        track = tracks(points, _SAME_MOLECULE)
        begins, ends = (frames[rows][track] for rows in lifetimes(frames, track))
        random = np.random.default_rng(0)
        # A molecule that stays on from one segment into the next would show that nothing drifts,
        # so it belongs to the first. What stays on for long, such as a bead, does show the drift.
        lasting = ends - begins > max((self.last - self.first) / 10, 10)
        self.times = np.where(lasting, frames, begins)
        halves = random.integers(2, size=(_SPLITS, len(frames)), dtype=bool)
        self.splits = np.where(lasting, halves, halves[:, track])
        self.usable = np.ones(len(frames), bool)

    @staticmethod
    def cut(frames: np.ndarray, segments: int) -> list[np.ndarray]:
        """The rows of each segment that has enough of them."""
        if not len(frames):
            return []
        segment = (frames - frames.min()) * segments // (np.ptp(frames) + 1)
        numbers, sizes = np.unique(segment, return_counts=True)
        return [np.flatnonzero(segment == number) for number in numbers[sizes >= _FEWEST]]

    def finest_path(self, measures: Sequence[Measure], segments: int, scale: float) -> _Path | None:
        """The path through the most segments that can be believed, by the measure that does best.
        Errors may be `scale` times as large as lateral ones."""
        while True:
            paths = []
            for measure in measures:
                if path := self._path(measure, segments, scale):
                    paths.append(path)
                    if not path.lost and path.error < scale * _HARMLESS / 2:
                        break
            if paths or segments == 2:
                return min(paths, key=lambda path: (path.lost, path.error), default=None)
            segments = (segments + 1) // 2

    def _path(self, measure: Measure, segments: int, scale: float) -> _Path | None:
        members = [rows[self.usable[rows]] for rows in self.cut(self.times, segments)]
        members = [rows for rows in members if len(rows) >= _FEWEST]
        if len(members) < 2:
            return None
        splits = self.splits[: math.ceil(_SPLITS / (len(members) - 1))]
        a, b = (
            np.array([measure([rows[split[rows] == half] for rows in members]) for split in splits])
            for half in (0, 1)
        )
        errors = np.sqrt(np.mean(_centred(a - b) ** 2, axis=0)) / 2
        lengths = np.linalg.norm(errors, axis=1) / scale
        good = lengths < np.clip(5 * np.median(lengths), 1.5 * _HARMLESS, _LOST)
        sizes = np.array([len(rows) for rows in members])
        if good.sum() < 2 or sizes[good].sum() < 0.8 * self.usable.sum():
            return None
        members = [rows for rows, kept in zip(members, good, strict=True) if kept]
        places = measure(members)
        errors = np.maximum(errors[good], abs(_centred(places - np.mean(a + b, axis=0)[good] / 2)))
        error = float(np.sqrt(np.mean(errors**2)))
        if not error <= max(scale * _HARMLESS, 0.2 * np.sqrt(places.var(axis=0).mean())):
            return None
        times = np.array([self.frames[rows].mean() for rows in members])
        if (np.diff(times) <= 0).any():
            return None
        return _Path(segments, times, places, error, np.concatenate(members), int(np.sum(~good)))

    def drift(self, paths: dict[tuple[str, ...], _Path]) -> Drift:
        """The drift of each column, from the path that is filed under it. The first is lateral."""
        margins = {key: (self.last - self.first + 1) / path.segments for key, path in paths.items()}
        knots = [np.array([self.first, self.last])]
        for key, path in paths.items():
            knots += [path.times, path.times[[0, -1]] + margins[key] * np.array([-1, 1])]
        frames = np.unique(np.clip(np.concatenate(knots), self.first, self.last))
        shifts: dict[str, np.ndarray] = {}
        for columns, path in paths.items():
            places = path.at(frames, margins[columns])
            shifts |= dict(zip(columns, (places - places[0]).T, strict=True))
        lateral, *_ = paths.values()
        return Drift(frames, shifts, f"{lateral.segments} segments", lateral.error)


def _centred(values: np.ndarray) -> np.ndarray:
    return values - np.median(values, axis=-2, keepdims=True)


def _places(count: int, shift: Callable[[int, int], np.ndarray]) -> np.ndarray:
    """The places of `count` segments that agree best with the `shift` from each to later ones."""
    couples = [(i, j) for i, j in combinations(range(count), 2) if j - i <= _REACH]
    shifts = np.array([shift(i, j) for i, j in couples])
    steps = np.eye(count)
    design = np.array([steps[j] - steps[i] for i, j in couples])
    weights = np.ones((len(couples), 1))
    for _ in range(20):  # A false peak disagrees with the other couples, and so loses its weight.
        places = np.linalg.lstsq(weights * design, weights * shifts)[0]
        errors = np.linalg.norm(design @ places - shifts, axis=1, keepdims=True)
        weights = 1 / np.hypot(1, errors / (3 * np.median(errors) + 1))
    return places


def _lateral_measure(points: Points, pixel: float) -> Measure:
    """The correlation of pictures in pixels of `pixel` nm, filtered to structures of a few."""
    places = (points.positions - points.positions.min(axis=0)) / pixel
    spans = places.max(axis=0)
    shape = [min(scipy.fft.next_fast_len(int(1.3 * n) + 40), _LARGEST) for n in spans]
    squares = np.fft.fftfreq(shape[0])[:, None] ** 2 + np.fft.rfftfreq(shape[1]) ** 2
    fine, broad = (
        np.exp(-2 * np.pi**2 * width**2 * squares, dtype=np.float32) for width in (1, 12)
    )

    def blurred(image: np.ndarray) -> np.ndarray:
        return scipy.fft.irfft2(scipy.fft.rfft2(image) * broad, shape)

    # The camera's edges do not drift, so the local mean is taken within them alone.
    inside = [np.arange(n) <= span + 0.5 for span, n in zip(spans, shape, strict=True)]
    field = np.outer(*inside).astype(np.float32)
    shares = field / np.maximum(blurred(field), 1e-3)

    def spectrum(rows: np.ndarray) -> np.ndarray:
        image = np.sqrt(_picture(places[rows], shape))  # No bright spot outweighs the rest.
        return scipy.fft.rfft2(image - shares * blurred(image)) * fine

    def measure(members: Sequence[np.ndarray]) -> np.ndarray:
        spectra = [spectrum(rows) for rows in members]
        return _places(len(members), lambda i, j: pixel * _shift(spectra[i], spectra[j], shape))

    return measure


def _picture(places: np.ndarray, shape: list[int]) -> np.ndarray:
    """A histogram in which each molecule is shared among the four pixels around it."""
    image, whole = np.zeros(shape, np.float32), np.floor(places).astype(int)
    for corner in np.ndindex(2, 2):
        shares = np.prod(1 - abs(places - whole - corner), axis=1).astype(np.float32)
        np.add.at(image, tuple(((whole + corner) % shape).T), shares)
    return image


def _shift(early: np.ndarray, late: np.ndarray, shape: list[int]) -> np.ndarray:
    correlation = scipy.fft.irfft2(late * early.conj(), shape)
    peak = np.array(np.unravel_index(correlation.argmax(), shape))
    around = (peak[:, None] + [-1, 0, 1]) % np.array(shape)[:, None]
    c = correlation[np.ix_(*around)].astype(float)
    slope = np.array([c[2, 1] - c[0, 1], c[1, 2] - c[1, 0]]) / 2
    mixed = (c[2, 2] + c[0, 0] - c[0, 2] - c[2, 0]) / 4
    hessian = [[c[2, 1] - 2 * c[1, 1] + c[0, 1], mixed], [mixed, c[1, 2] - 2 * c[1, 1] + c[1, 0]]]
    fraction = np.clip(-np.linalg.pinv(hessian) @ slope, -1, 1)
    return (peak + np.array(shape) // 2) % shape - np.array(shape) // 2 + fraction


def _axial_measure(points: Points) -> Measure:
    """The correlation along z of molecules that lie above one another, once x and y are steady."""
    positions, depths = points.positions, points.depths
    assert depths is not None
    edges = np.arange(-_Z_RANGE - _Z_BIN / 2, _Z_RANGE + _Z_BIN, _Z_BIN)

    def measure(members: Sequence[np.ndarray]) -> np.ndarray:
        members = [rows[np.isfinite(depths[rows])] for rows in members]
        trees = [KDTree(positions[rows]) for rows in members]

        def shift(i: int, j: int) -> np.ndarray:
            early = members[i][:: len(members[i]) // 3000 + 1]
            nearest = trees[j].query(positions[early], 4, distance_upper_bound=_Z_COLUMN)[1]
            row, column = np.nonzero(nearest < len(members[j]))
            steps = depths[members[j][nearest[row, column]]] - depths[early[row]]
            if not len(steps):  # A shift that no other couple bears out.
                return np.random.default_rng([i, j, len(early)]).uniform(-_Z_RANGE, _Z_RANGE, 1)
            spread = np.median(abs(steps - np.median(steps)))
            counts = np.histogram(steps, edges)[0].astype(float)
            smooth = ndimage.gaussian_filter1d(counts, np.clip(spread, 15, 80) / _Z_BIN)
            k = int(np.clip(smooth.argmax(), 1, len(smooth) - 2))
            left, top, right = smooth[k - 1 : k + 2]
            fraction = np.clip((right - left) / max(4 * top - 2 * (left + right), 1e-12), -1, 1)
            return np.array([edges[k] + _Z_BIN * (0.5 + fraction)])

        return _places(len(members), shift)

    return measure
