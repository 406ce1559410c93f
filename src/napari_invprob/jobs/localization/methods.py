"""The ways to find the molecules of a frame: a joint fit, or sparse recovery on a finer grid.

The methods on a grid follow Gazagnes, Soubies and Blanc-Féraud, "High density molecule localization
for super-resolution microscopy using CEL0 based sparse approximation".
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import ndimage

from napari_invprob.compute import require_memory
from napari_invprob.costs import CEL0, L0, L1, Cost, LeastSquares, NonNegative
from napari_invprob.estimation.optimization import walk
from napari_invprob.jobs.localization.emitters import (
    FIELDS,
    FLUX,
    LOOSEST,
    POSITION_VARIANCE,
    SHAPE,
    X,
    Y,
)
from napari_invprob.jobs.localization.fit import FrameFit
from napari_invprob.jobs.localization.frames import Part
from napari_invprob.jobs.localization.instrument import Instrument
from napari_invprob.metrics.matching import pairs
from napari_invprob.operators import BinnedConvolution
from napari_invprob.settings import Choice, setting
from napari_invprob.solvers import FISTA, IRL1, ISTA, Iterate
from napari_invprob.steps import Steps

_BASE_PENALTY = 1.0  # With less, emitters too faint to matter would pile up.
_Solving = Generator[None, None, np.ndarray]

_EXAMPLE_EMITTERS, _EXAMPLE_PIXELS = 600, 40_000  # λ is tried on frames until either is reached.
_STEP = 1.5
_MOST_STEPS = 10


class Found(NamedTuple):
    """What a frame holds, in counts and pixels."""

    emitters: np.ndarray
    """Rows of `emitters.FIELDS`."""
    background: np.ndarray


class Method(Choice):
    noun = "method"
    options: ClassVar[dict[str, type[Method]]] = {}

    @property
    def fineness(self) -> int | None:
        """How many times finer than the camera's its grid is, if it works on one."""
        return None

    @abstractmethod
    def finder(self, instrument: Instrument, kernel: np.ndarray | None) -> MoleculeFinder:
        """`kernel` is the PSF on its grid."""


class MoleculeFinder(ABC):
    """Finds the molecules of one frame at a time, in several threads at once."""

    def __init__(self, instrument: Instrument) -> None:
        self.instrument, self.prior = instrument, instrument.prior

    @abstractmethod
    def choose_lam(self, examples: Sequence[FrameFit]) -> Steps[float]:
        """`examples` are joint fits of a few frames."""

    @abstractmethod
    def find(self, part: Part, lam: float) -> Steps[Found]: ...


class OffGrid(Method):
    """Fits overlapping molecules jointly, anywhere between the pixels. It learns from the movie how
    bright one is, which tells two close ones from one bright one."""

    name = "auto"
    label = "Joint fit"

    def finder(self, instrument: Instrument, kernel: np.ndarray | None) -> MoleculeFinder:
        return _OffGridFinder(instrument)


class _OffGridFinder(MoleculeFinder):
    def choose_lam(self, examples: Sequence[FrameFit]) -> Steps[float]:
        yield
        return self.prior.lam - _BASE_PENALTY

    def find(self, part: Part, lam: float) -> Steps[Found]:
        fit = self.instrument.start(part)
        yield from fit.steps(self.prior._replace(lam=_BASE_PENALTY + lam))
        emitters = fit.molecules
        # The bound on an emitter's freedom steadies the fit, but tells nothing of its place.
        bound = emitters[:, POSITION_VARIANCE] / (LOOSEST * self.instrument.psf.width) ** 2
        emitters[:, POSITION_VARIANCE] /= np.maximum(1 - bound, 0.5)
        return Found(emitters, fit.field.background)


class GridMethod(Method):
    """Minimises ½‖Ax − y‖² plus a penalty over x ≥ 0, where y is the photons less background."""

    joins: ClassVar[bool] = True
    """Whether pixels that touch are one molecule."""

    zoom: int = setting(
        4,
        "Grid",
        "How many times finer than the camera's pixels the grid is.",
        advanced=True,
        ge=1,
        le=16,
    )
    rounds: int = setting(
        10, "Rounds", "How often the inner iterations are run.", advanced=True, ge=1
    )
    inner_iterations: int = setting(
        100, "Inner iterations", "The solver's steps in each round.", advanced=True, ge=1
    )

    @property
    def fineness(self) -> int:
        return self.zoom

    def finder(self, instrument: Instrument, kernel: np.ndarray | None) -> MoleculeFinder:
        assert kernel is not None
        return _GridFinder(instrument, self, kernel)

    @abstractmethod
    def solve(
        self, fit: Cost, blur: BinnedConvolution, start: np.ndarray, lam: float
    ) -> _Solving: ...

    @abstractmethod
    def lam_for(self, photons: float, blur: BinnedConvolution) -> float:
        """The λ at which a lone molecule needs about this many photons to be kept."""


def _last(iterates: Iterator[Iterate]) -> _Solving:
    for iterate in iterates:  # noqa: B007
        yield
    return iterate.x


class CEL0Method(GridMethod):
    """The CEL0 relaxation of the number of molecules, minimised by reweighted ℓ1 on a fine grid."""

    name = "cel0"
    label = "CEL0"
    joins = False

    def solve(self, fit: Cost, blur: BinnedConvolution, start: np.ndarray, lam: float) -> _Solving:
        penalty = CEL0(blur.column_norms.astype(np.float32), lam)
        solver = IRL1(iterations=self.rounds, inner_iterations=self.inner_iterations)
        x = yield from _last(solver.iterate(fit + penalty + NonNegative(), start))
        return penalty.thresholded(x)

    def lam_for(self, photons: float, blur: BinnedConvolution) -> float:
        return float(photons * blur.column_norms.max()) ** 2 / 2


class L1Method(GridMethod):
    """The sum of the intensities as the penalty. It is convex, and merges close molecules."""

    name = "l1"
    label = "ℓ1"

    def solve(self, fit: Cost, blur: BinnedConvolution, start: np.ndarray, lam: float) -> _Solving:
        solver = FISTA(iterations=self.rounds * self.inner_iterations, tol=0)
        return _last(solver.iterate(fit + lam * L1() + NonNegative(), start))

    def lam_for(self, photons: float, blur: BinnedConvolution) -> float:
        return float(photons * blur.column_norms.max() ** 2)


class IHTMethod(GridMethod):
    """Iterative hard thresholding on the number of molecules. It cannot move a molecule, so it
    starts from the ℓ1 solution."""

    name = "iht"
    label = "Hard thresholding"

    def solve(self, fit: Cost, blur: BinnedConvolution, start: np.ndarray, lam: float) -> _Solving:
        convex = L1Method(**dict(self))
        least = math.sqrt(2 * lam) / blur.norm_bound
        x = yield from convex.solve(fit, blur, start, convex.lam_for(least, blur))
        solver = ISTA(iterations=self.inner_iterations, tol=0)
        return (yield from _last(solver.iterate(fit + lam * L0() + NonNegative(), x)))

    def lam_for(self, photons: float, blur: BinnedConvolution) -> float:
        return (photons / 8 * blur.norm_bound) ** 2 / 2  # ℓ1 spreads one over several pixels.


class _GridFinder(MoleculeFinder):
    def __init__(self, instrument: Instrument, method: GridMethod, kernel: np.ndarray) -> None:
        super().__init__(instrument)
        self.method, self.kernel = method, kernel
        self.width = instrument.psf.width / instrument.widening
        self._blurs: dict[tuple[int, ...], BinnedConvolution] = {}

    def _blur(self, shape: tuple[int, ...]) -> BinnedConvolution:
        if shape not in self._blurs:
            fine = [n * self.method.zoom for n in shape]
            require_memory(64.0 * math.prod(fine), f"A grid of {fine}", "Lower --zoom, or crop.")
            self._blurs[shape] = BinnedConvolution(self.kernel, fine, self.method.zoom)
        return self._blurs[shape]

    def find(self, part: Part, lam: float) -> Generator[None, None, Found]:
        return self._solve(self.instrument.start(part), lam)

    def _solve(self, begun: FrameFit, lam: float) -> Generator[None, None, Found]:
        """Of `begun`, only the data and the first guess of the background are used."""
        field, excess = begun.field, self.instrument.camera.excess
        blur, used = self._blur(field.data.shape), begun.seen & ~field.saturated
        y = np.float32(excess) * used * (field.data - field.background)
        fit = LeastSquares(y, None if used.all() else used) @ blur
        x = yield from self.method.solve(fit, blur, blur.adjoint(y), lam)
        return Found(self._emitters(x / excess, field.background), field.background)

    def _emitters(self, x: np.ndarray, background: np.ndarray) -> np.ndarray:
        at, zoom, width = np.nonzero(x), self.method.zoom, self.width
        owner = (
            ndimage.label(x, np.ones((3, 3)))[0][at] - 1
            if self.method.joins
            else np.arange(len(at[0]))
        )
        flux = np.bincount(owner, x[at])
        emitters = np.zeros((flux.size, FIELDS))
        emitters[:, FLUX], emitters[:, SHAPE] = flux, self.instrument.psf.usual
        for axis, indices in zip((Y, X), at, strict=True):
            emitters[:, axis] = (np.bincount(owner, x[at] * indices) / flux + 0.5) / zoom - 0.5
        # That of a lone spot under least squares (Mortensen et al.), and that of the grid.
        below = background[*np.floor(emitters[:, [Y, X]] + 0.5).astype(int).T]
        lone = width**2 / flux * (16 / 9 + 8 * np.pi * width**2 * below / flux)
        emitters[:, POSITION_VARIANCE] = lone + 1 / (12 * zoom**2)
        return emitters

    def choose_lam(self, examples: Sequence[FrameFit]) -> Generator[None, None, float]:
        """The λ that agrees best with the joint fit on a few frames."""
        known, trials, emitters, pixels = self.instrument, [], 0, 0
        for fit in examples:
            if emitters < _EXAMPLE_EMITTERS and pixels < _EXAMPLE_PIXELS:
                begun = FrameFit(fit.frame, known.psf, knots=known.knots)
                trials.append((begun, fit.molecules[:, [Y, X]]))
                emitters, pixels = emitters + len(fit.molecules), pixels + fit.seen.size
        level = max(float(np.median(fit.field.background)), 1.0) * known.errors.correlation
        faintest = 5 * math.sqrt(4 * math.pi * level) * self.width
        photons = known.camera.excess * max(0.35 * self.prior.flux * (emitters > 0), faintest)
        guess = self.method.lam_for(photons, self._blur(begun.seen.shape))
        if emitters < 3:
            return guess

        def disagreement(step: int) -> Steps[float]:
            return -(yield from self._jaccard(trials, guess * _STEP**step))

        steps = walk(disagreement, (0, -1), lambda best, costs: len(costs) >= _MOST_STEPS)
        return guess * _STEP ** (yield from steps)[0]

    def _jaccard(
        self, examples: list[tuple[FrameFit, np.ndarray]], lam: float
    ) -> Generator[None, None, float]:
        matched = both = 0
        for begun, reference in examples:
            found = (yield from self._solve(begun, lam)).emitters[:, [Y, X]]
            matched += len(pairs(found, reference, 0.8 * self.width)[0])
            both += len(found) + len(reference)
        return matched / (both - matched)
