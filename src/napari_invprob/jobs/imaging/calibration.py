"""What is measured of one channel before its images are solved: the noise, the regularizer, λ."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from napari_invprob.devices import device
from napari_invprob.errors import Finding, findings_to, note, report
from napari_invprob.estimation.clipping import clipped_noise, unclipped
from napari_invprob.estimation.noise import without_outliers, without_strays
from napari_invprob.estimation.sampling import representative, spread
from napari_invprob.jobs.base import CHOOSING, Update
from napari_invprob.jobs.imaging.models import ForwardModel, HeldOutModel, SureModel
from napari_invprob.jobs.imaging.noise_models import AutoNoise
from napari_invprob.jobs.imaging.problem import Channel, Problem
from napari_invprob.jobs.imaging.regularizers import AutoRegularizer, Regularizer
from napari_invprob.jobs.imaging.search import estimated_error, search_iterations, search_lam
from napari_invprob.jobs.imaging.validation import Selection, held_out_error, validated
from napari_invprob.jobs.sampler import Sampler
from napari_invprob.steps import Steps, yielding

if TYPE_CHECKING:
    from napari_invprob.jobs.imaging.job import ImageJob

COUNTING = "Choosing the number of iterations"
_CANDIDATES = 3
_PROBES, _PARTS = 5, 3  # Images whose contrast is compared, and tiles of each.
_FADING = 1.6  # The ratio of contrasts up to which one λ serves all images.
_BLURRED = 0.8  # Pixels: the σ of a PSF beside which stray pixels stand out.
_TYPICAL_SIDE = 512  # Pixels, along an axis that may be cut.


class Sample(NamedTuple):
    """Data as their model's operator would give them."""

    position: Mapping[str, int]
    model: ForwardModel
    data: np.ndarray


class Calibrator:
    """Each thing is worked out on first use, and then kept in the sampler's cache."""

    def __init__(self, job: ImageJob, sampler: Sampler) -> None:
        self.job, self.sampler, self.recipe = job, sampler, sampler.recipe
        self.model = sampler.once(("model", job), lambda: job.model(sampler.stack, sampler.channel))

    def tiles(self, position: Mapping[str, int] | None = None) -> list[np.ndarray]:
        """Tiles of all the images, or of the one at `position`."""

        def load() -> list[np.ndarray]:
            tiles, rng = self._recorded(position), np.random.default_rng(0)
            if clipped:
                return [unclipped(tile, clipped, rng) for tile in tiles]
            return [without_outliers(tile) for tile in tiles] if robust else tiles

        robust, clipped = self.recipe.noise.robust is not None, self.clipped()
        return self.sampler.once(("tiles", robust, clipped, str(position)), load)

    def _recorded(self, position: Mapping[str, int] | None = None) -> list[np.ndarray]:
        def load() -> list[np.ndarray]:
            tiles = self.sampler.tiles(self.model.axes, places=[position] if position else ())
            return self._cleaned(tiles)

        return self.sampler.once(("recorded", str(position)), load)

    def _cleaned(self, tiles: list[np.ndarray]) -> list[np.ndarray]:
        """Without the few stray pixels that could decide the calibration, screened or not."""
        blurred = (self.model.spot_width or 0) >= _BLURRED
        return [without_strays(tile) for tile in tiles] if blurred else tiles

    def clipped(self) -> float:
        """The deviation of an automatic noise at zero, if it was cut off there."""
        if self.recipe.noise != AutoNoise():
            return 0.0
        return self.sampler.once("clipped", lambda: clipped_noise(self._recorded()))

    def values(self, position: Mapping[str, int]) -> np.ndarray:
        """The measured values in a few parts of one image. They are the same parts in each."""
        tiles = self._cleaned(self.sampler.tiles(self.model.axes, places=[position], most=_PARTS))
        return np.concatenate([tile[np.isfinite(tile)] for tile in tiles]).astype(float)

    def middle(self) -> Mapping[str, int] | None:
        """An image of medium contrast, if the others are far from it, as in a series that
        bleaches. λ is then chosen on this one."""

        def find() -> Mapping[str, int] | None:
            places = self.sampler.places(self.model.axes)
            if len(places) < 2 or not isinstance(self.model, SureModel):
                return None
            found = [(self.values(place), place) for place in spread(places, _PROBES)]
            levels = [(math.log(v.std()), at) for v, at in found if v.size and v.std()]
            if not levels or np.ptp(logs := [level for level, _ in levels]) < math.log(_FADING):
                return None
            return min(levels, key=lambda one: abs(one[0] - (min(logs) + max(logs)) / 2))[1]

        return self.sampler.once("middle", find)

    def sample(
        self, data: np.ndarray, position: Mapping[str, int], corner: Sequence[int] | None = None
    ) -> Sample:
        """From what was loaded at `position`; of a tile, from its `corner` on."""
        return Sample(position, *self.model.for_region(data.shape, corner).for_data(data, position))

    def typical(self) -> Sample:
        """Of a few images, or parts of images that may be cut, the one with the strongest data."""

        def find() -> Sample:
            axes, sizes, found = self.model.axes, self.sampler.stack.sizes, []
            places = self.sampler.places(axes)
            spare = {a: sizes[a] - _TYPICAL_SIDE for a in self.model.overlap}
            spare = {axis: n for axis, n in spare.items() if n > 0}
            count = _CANDIDATES if spare else min(len(places), _CANDIDATES)
            for k in range(1, 2 * count, 2):
                position = places[k * len(places) // (2 * count)]
                starts = {axis: k * n // (2 * count) for axis, n in spare.items()}
                window = {axis: slice(i, i + _TYPICAL_SIDE) for axis, i in starts.items()}
                data = self.sampler.load({**position, **window}, axes)
                findings: list[Finding] = []
                with findings_to(findings.append):
                    sample = self.sample(data, position, [starts.get(a, 0) for a in axes])
                found.append((np.nansum(abs(sample.data), dtype=float), sample, findings))
            _, sample, findings = max(found, key=lambda one: one[0])
            for finding in findings:
                report(finding)
            return sample

        return self.sampler.once(("typical", self.job), find)

    def is_typical(self, position: Mapping[str, int]) -> bool:
        """Whether the whole image at `position` has been calibrated on, and so is at hand."""
        if self.model.overlap or not self.sampler.knows(("typical", self.job)):
            return False
        with findings_to(lambda _: None):
            return self.typical().position == position

    def channel(self) -> Channel:
        def measure() -> Channel:
            if isinstance(self.model, SureModel):
                channel = Channel.measure(self.model, noise, self.tiles(), self.clipped())
                return channel.at(self.values(middle)) if (middle := self.middle()) else channel
            _, model, data = self.typical()
            assert isinstance(model, HeldOutModel)
            return Channel(*model.read(data, noise))

        noise = self.recipe.noise
        measured = self.sampler.once(("channel", self.job, noise), measure)
        return replace(measured, robust=noise.robust)

    def problem(self, sample: Sample, channel: Channel | None = None) -> Problem:
        """The problem of these data, with the recipe's regularizer."""
        channel, recipe = channel or self.channel(), self.recipe
        sample.model.check(sample.data, channel.noise)
        model = sample.model.for_noise(channel.noise)
        return Problem(sample.data, channel, recipe.regularizer, recipe.constraint, model)

    def selection(self) -> Steps[Selection]:
        """The regularizer, and its λ at a strength of one."""
        recipe, model, channel = self.recipe, self.model, self.channel()
        candidates = [recipe.regularizer]
        if isinstance(model, HeldOutModel) and isinstance(recipe.regularizer, AutoRegularizer):
            candidates = [Regularizer.choose(name) for name in model.candidates(channel.noise)]
        if recipe.lam is not None or not (channel.first_guess(candidates[0]) and recipe.strength):
            return Selection(candidates[0], 0.0)
        proxies = tuple(candidates) if len(candidates) > 1 else (candidates[0].proxy(),)
        found = yield from self.sampler.once_in_steps(
            ("lam", self.job, recipe.noise, proxies, recipe.constraint),
            lambda: yielding(Update(CHOOSING), self._search(proxies)),
        )
        winner = candidates[proxies.index(found.regularizer)]
        units = winner.unit(channel.scales) / found.regularizer.unit(channel.scales)
        return found._replace(regularizer=winner, lam=units * found.lam)

    def _search(self, candidates: Sequence[Regularizer]) -> Steps[Selection]:
        if isinstance(self.model, HeldOutModel):
            return (yield from validated(self.problem(self.typical()), candidates))
        guess = self.channel().first_guess(candidates[0])
        return Selection(candidates[0], (yield from search_lam(self._crops(candidates[0]), guess)))

    def error(self, regularizer: Regularizer, lam: float) -> Steps[tuple[float, float]]:
        """The criterion that chooses λ, at this λ. It is on one scale for all regularizers."""
        if isinstance(self.model, HeldOutModel):
            problem = self.problem(self.typical())
            return (yield from held_out_error(problem, regularizer, lam)), 0.0
        return (yield from estimated_error(self._crops(regularizer), lam))

    def _crops(self, regularizer: Regularizer) -> list[tuple[Problem, float]]:
        channel = replace(self.channel(), robust=None)  # The tiles have lost their outliers.
        return [
            (self.problem(self.sample(tile, {}), channel).under(regularizer), weight)
            for tile, weight in representative(self.tiles(self.middle()))
        ]

    def iterations(self, regularizer: Regularizer, lam: float) -> Steps[int | None]:
        """The number of iterations, if the solver leaves it to the data."""
        recipe = self.recipe
        if getattr(recipe.solver, "iterations", None) != "auto":
            return None
        if not isinstance(self.model, SureModel):
            cause = "Only deconvolution chooses the number of iterations, so it is the usual one."
            note(
                cause,
                "Set it with --iterations.",
                code="iterations-usual",
                settings=("solver.iterations",),
            )
            return None
        if not (parts := self._crops(regularizer)):
            return None
        objective = parts[0][0].objective(recipe.strength * (recipe.lam or lam))
        if not (solver := recipe.solver.for_objective(objective)).stops_by_data:
            return None
        return (
            yield from self.sampler.once_in_steps(
                ("iterations", self.job, recipe.noise, solver),
                lambda: yielding(Update(COUNTING), search_iterations(parts, solver)),
            )
        )

    @property
    def tries_exact(self) -> bool:
        """Whether the recipe leaves the method open, for a model that may know an exact one."""
        recipe = self.recipe
        automatic = isinstance(recipe.regularizer, AutoRegularizer) and recipe.lam is None
        return automatic and not recipe.noise.robust and isinstance(self.model, HeldOutModel)

    def exact(self, problem: Problem) -> Steps[np.ndarray | None]:
        """Attempts at an unknown that the data prove to be right, and that one if it is found."""
        with device("cpu"):
            problem = problem.under(problem.regularizer)
        assert isinstance(problem.model, HeldOutModel)
        return problem.model.exact(problem.data, problem.fit, problem.bounds)
