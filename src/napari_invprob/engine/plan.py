"""What is settled once for a whole stack: its layout, and the calibration of each channel."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from typing import Any

from napari_invprob import io
from napari_invprob.engine import locks
from napari_invprob.errors import Finding, InputError, findings_to
from napari_invprob.estimation.sampling import shrunk
from napari_invprob.jobs.base import Calibration, Job
from napari_invprob.jobs.layout import Region, shape_of
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.jobs.sampler import Cache, Sampler, kept, kept_steps
from napari_invprob.parallel import Done, in_turn
from napari_invprob.screening.response import Response
from napari_invprob.stack import Stack
from napari_invprob.steps import Steps, recorded


class Plan:
    """A recipe applied to a stack.

    One made from an `earlier` one for the same data and instrument keeps what that has found.
    """

    def __init__(self, source: Stack, recipe: Recipe, earlier: Plan | None = None) -> None:
        self.source, self.recipe = source, recipe.resolved()
        self._own = self.recipe.for_input(io.stem(source.path) if source.path else source.name)
        self.job = self._own.job
        self._acquisition: object = self.job.instrument(), recipe.reading()
        self.cache: Cache = earlier.cache if earlier and self.shares(earlier) else Cache()
        self.findings: list[Finding] = []
        """Those of the layout and the calibrations."""
        self.calibrations: dict[int, Calibration] = {}
        self.corrects = True
        """Whether faults of lines and planes are undone: not in a run that began without that."""
        self.guessed = False
        """Whether it is a `draft`."""
        with findings_to(self.findings.append):
            self.stack = _arranged(Sampler(source, cache=self.cache), recipe=recipe)
            self.layout = self.job.layout(self.sampler(0), self._own)
        self.channels = self.layout.channels(self.layout.region)
        for name, values in (("strength", recipe.strength), ("lam", recipe.lam)):
            if isinstance(values, tuple) and len(values) != len(self.channels):
                raise InputError(
                    f"--{name} has {len(values)} values, and {source.name} has"
                    f" {len(self.channels)} channel(s). Give one value, or one for each channel."
                )
        if recipe.calibration:
            locks.check(self.recipe, self.stack, len(self.channels))

    def recipe_of(self, channel: int) -> Any:
        """The recipe as it applies to one channel of this stack, with one strength and one λ."""
        return self._own.for_channel(channel)

    @cached_property
    def lock(self) -> str | None:
        """What applies its calibrations to other files. All channels must be calibrated."""
        return locks.text_of(self.recipe, self.stack, self.calibrations)

    def shares(self, other: Plan) -> bool:
        """Whether the data and the instrument are the same."""
        return other.source is self.source and other._acquisition == self._acquisition

    def draft(self, channels: Iterable[int]) -> Plan:
        """This plan with the job's guesses as the calibrations of these channels, or with none if
        it has no guess for one. It screens nothing, and its runs are never complete."""
        draft = copy.copy(self)
        draft.guessed, draft.findings = True, []
        with findings_to(lambda _: None):
            guesses = {c: self.job.draft(draft.sampler(c), self.recipe_of(c)) for c in channels}
        draft.calibrations = {c: one for c, one in guesses.items() if one}
        if self.recipe.calibration or len(draft.calibrations) < len(guesses):
            draft.calibrations = {}
        return draft

    def sampler(self, channel: int) -> Sampler:
        rules = self.job.screen if self.recipe.screen and not self.guessed else None
        response = _response(Sampler(self.stack, channel, self.cache), job=self.job)
        return Sampler(self.stack, channel, self.cache, rules, self.corrects, response)

    def calibrate(self, channel: int) -> Steps[Calibration]:
        """The channel's calibration, which serves every strength."""
        yield from self.calibrate_all([channel])
        return self.calibrations[channel]

    def calibrate_all(self, channels: Iterable[int], workers: int = 1) -> Steps[None]:
        """Calibrate so many channels at once. Their findings come in their order."""

        def calibrated(channel: int) -> Steps[tuple[int, Calibration, list[Finding]]]:
            own = self.recipe_of(channel)
            recipe = own.replace(strength=float(own.strength > 0))
            return channel, *(yield from recorded(_calibration(self.sampler(channel), recipe)))

        works = [calibrated(channel) for channel in channels if channel not in self.calibrations]
        with closing(in_turn(works, min(workers, len(works)))) as events:
            for event in events:
                if isinstance(event, Done):
                    channel, self.calibrations[channel], found = event.value
                    found = self.about(channel, found)
                    self.findings += [one for one in found if one not in self.findings]
                else:
                    yield event

    def about(self, channel: int, findings: Iterable[Finding]) -> list[Finding]:
        """The findings of a channel, naming it if there are several. Counts are of all channels."""
        if len(self.channels) == 1:
            return list(findings)
        label = self.stack.channel_label(channel)

        def named(one: Finding) -> Finding:
            prefix = "" if label in one.cause else f"{label[0].upper()}{label[1:]}: "
            return replace(one, cause=prefix + one.cause, channel=channel)

        return [named(one) if one.count is None else one for one in findings]

    def lam(self, channel: int) -> float:
        own = self.recipe_of(channel)
        return own.strength * (self.calibrations[channel].lam if own.lam is None else own.lam)

    def error(self, channel: int) -> Steps[tuple[float, float]]:
        """An estimate of the result's error that needs no truth."""
        calibration = yield from self.calibrate(channel)
        recipe = self.recipe_of(channel)
        return (yield from calibration.error(self.sampler(channel), recipe, self.lam(channel)))

    def summary(self, channel: int) -> str:
        """What was estimated for a channel, in one line."""
        return self.calibrations[channel].summary(self.lam(channel))

    def estimates(self) -> list[dict[str, Any]]:
        return [
            {"channel": channel, "lam": self.lam(channel), **calibration.estimates}
            for channel, calibration in sorted(dict(self.calibrations).items())
        ]

    def overlap(self, channels: Iterable[int]) -> dict[str, int]:
        """The most that any of these channels asks for. They must be calibrated."""
        return self._most([self.calibrations[channel].overlap for channel in channels])

    def blend(self, channels: Iterable[int]) -> dict[str, int]:
        """The same for tiles that are blended, if all the channels that overlap allow that."""
        asked = [own.blend for c in channels if (own := self.calibrations[c]).overlap]
        return self._most(asked) if all(asked) else {}

    def _most(self, asked: Sequence[Mapping[str, int]]) -> dict[str, int]:
        axes = [axis for axis in self.layout.axes if any(axis in one for one in asked)]
        return {axis: max(one.get(axis, 0) for one in asked) for axis in axes}

    def seen(self, visible: Region) -> dict[str, slice]:
        """A region of the source, by the letters with which the job reads it."""
        if self.source.shape != self.stack.shape:
            return self.stack.box({a: part for a, part in visible.items() if a not in "YX"})
        return dict(zip(self.stack.axes, self.source.box(visible).values(), strict=True))

    def preview(self, visible: Region, pixels: int = 0) -> Steps[Region]:
        """What is visible of the source and the pixels that bear on it, cut down to a size that
        solves fast. Of a movie, it takes as many frames as fit in `pixels`."""
        layout, seen = self.layout, self.seen(visible)
        region = {a: layout.region[a] if a in layout.axes else seen[a] for a in layout.region}
        overlap = (yield from self.calibrate(layout.channel_of(region))).overlap
        wanted = [
            min(n + overlap[axis], most) if axis in overlap else most
            for axis, n, most in zip(
                layout.axes, shape_of(seen, layout.axes), shape_of(region, layout.axes), strict=True
            )
        ]
        cut = {axis: n for axis, n in zip(layout.axes, wanted, strict=True) if axis in overlap}
        budget = max(layout.preview * math.prod(cut.values()) // math.prod(wanted), 64**2)
        for axis, n in zip(cut, shrunk(tuple(cut.values()), budget), strict=True):
            middle, limits = (seen[axis].start + seen[axis].stop - n) // 2, region[axis]
            start = min(max(middle, limits.start), limits.stop - n)
            region[axis] = slice(start, start + n)
        if self.job.framewise and "T" in region:
            total = self.stack.sizes["T"]
            count = min(max(pixels // math.prod(shape_of(region, layout.axes)), 1), total)
            start = min(region["T"].start, total - count)
            region["T"] = slice(start, start + count)
        return region


@kept
def _arranged(source: Sampler, *, recipe: Recipe) -> Stack:
    return recipe.calibrate(source.stack)


@kept
def _response(raw: Sampler, *, job: Job) -> Response | None:
    return job.response(raw.stack, raw.channel)


@kept_steps
def _calibration(sampler: Sampler, recipe: Recipe) -> Steps[Calibration]:
    return (locks.calibrate if recipe.calibration else recipe.job.calibrate)(sampler, recipe)
