"""What a job tells the engine: its outputs, its blocks, its calibration and its updates."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from napari_invprob.devices import mover
from napari_invprob.errors import InputError
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.jobs.components import Components
from napari_invprob.jobs.components.regularizers import Regularizer
from napari_invprob.jobs.layout import Layout
from napari_invprob.jobs.outputs import Columns, Marks, Output, SourceTable
from napari_invprob.jobs.sampler import Block, Sampler, Tiled
from napari_invprob.psf.description import PSFView
from napari_invprob.screening import Screen
from napari_invprob.screening.response import Response
from napari_invprob.settings import Choice
from napari_invprob.stack import Stack
from napari_invprob.steps import Steps

CALIBRATING, CHOOSING, SOLVING = "Measuring the data", "Choosing λ", "Solving"
IMAGING = ("noise", "regularizer", "constraint", "solver")
"""The components of a recipe that only jobs which minimise over an image take."""


class Update(NamedTuple):
    """How far a calibration or a block has come. The last one of a block is its result."""

    stage: str = SOLVING
    fraction: float = 0.0
    iteration: int = 0
    change: float = math.nan
    tol: float = 0.0
    images: Callable[[], Mapping[str, np.ndarray]] | None = None
    """Makes the block's images, by the names of their outputs. Most updates are never asked."""
    table: Columns | None = None
    """The block's rows, with positions as if the block were the whole image."""
    state: Any = None
    """What a solve of the same block at another λ can start from."""
    objective: Callable[[], tuple[float, float]] | None = None
    """Gives the seconds so far and the value of the objective, for a plot of the convergence."""
    measures: Mapping[str, float] = {}
    """Figures that need no truth, for the table of a comparison."""


def apart(what: str, own: float | None, locked: float | None, ratio: float) -> list[str]:
    """One of a calibration's `differences`, if two values are more than `ratio` apart."""
    if own and locked and not 1 / ratio <= own / locked <= ratio:
        return [f"{what} is {own / locked:.2g} times the locked one"]
    return []


def noise_apart(own: NoiseLevel, locked: NoiseLevel, sampler: Sampler) -> list[str]:
    """The same for the camera's noise, at the channel's usual brightness."""
    level = float(np.nanmedian(sampler.tiles("YX", most=3)))
    deviations = (math.sqrt(one.variance(level) / one.roughness) for one in (own, locked))
    return apart("the noise", next(deviations), next(deviations), 1.5)


class Calibration(ABC):
    """What was learnt from one channel, and solves its blocks.

    It is a dataclass of plain data: numbers, text, arrays, settings, and tuples, lists, mappings
    and dataclasses of those. A checkpoint keeps it, and a cluster is sent it. What is slow to
    rebuild from it is `kept` by the block's sampler.
    """

    lam: float
    """The λ chosen from the data."""

    @property
    def overlap(self) -> Mapping[str, int]:
        """The pixels by which a tile must reach into the next, for each axis that may be cut."""
        return {}

    @property
    def blend(self) -> Mapping[str, int]:
        """If its tiles are to fade into each other, the `overlap` that is enough for that."""
        return {}

    def survey(self, image: Tiled) -> Steps[Any] | None:
        """Any work that the tiles of an image share. Each gets its value as `Block.survey`."""
        return None

    @property
    def estimates(self) -> Mapping[str, Any]:
        """What is stored with the result, as values that JSON can hold."""
        return {}

    def summary(self, lam: float) -> str:
        """What was estimated, in one line."""
        return f"λ = {lam:.3g}"

    def error(self, sampler: Sampler, recipe: Components, lam: float) -> Steps[tuple[float, float]]:
        """An estimate of the result's error from the data alone, or NaN; and the usual size of
        the error that this estimate cannot see. They rank the results of a comparison."""
        yield from ()
        return math.nan, 0.0

    def lock(self) -> dict[str, Any]:
        """The plain data that carry over to other files from the same instrument."""
        return {"lam": self.lam}

    def locked(self, lock: Mapping[str, Any]) -> Self:
        """This calibration, with another one's `lock` in place of its own."""
        return replace(self, **lock)  # type: ignore[type-var]

    def differences(self, locked: Self, sampler: Sampler) -> Iterator[str]:
        """In what the channel, as it was measured afresh, is far from its `locked` calibration."""
        yield from ()

    @abstractmethod
    def solve(self, block: Block, lam: float, warm: Update | None) -> Iterator[Update | None]:
        """Yield often; `None` is a mere pause. Several threads may call this at once.

        `warm` has the `state` or the `images` in which an earlier solve left the same block.
        """


class Job(Choice):
    """The settings of a modality. Unless it says otherwise, it finds sources in each plane."""

    noun = "job"
    options: ClassVar[dict[str, type[Job]]] = {}
    ignores: ClassVar[tuple[str, ...]] = IMAGING
    suffix: ClassVar[str]
    """What the name of a result ends in."""
    outputs: ClassVar[tuple[Output, ...]] = (SourceTable(), Marks())
    """The first is the result, and the first image is what a comparison shows."""
    views: ClassVar[tuple[str, ...]] = ()
    """What the panel offers for it besides its layers: the tabs "threshold", "cells", "matches",
    "profile", "psf", "depth" and "stripes"; "cutouts" for a button that cuts kernels from the
    image; and "chain" for the shapes of a list of operators."""
    lockable: ClassVar[tuple[str, ...]] = ()
    """The settings whose effect a locked calibration fixes."""
    per_file: ClassVar[str] = ""
    """The setting, if any, whose image belongs to one input alone."""
    framewise: ClassVar[bool] = False
    """Whether its blocks are many and quick. Then several are solved at once, and a change of λ
    is previewed on the one on show."""
    optical: ClassVar[bool] = False
    """Whether its data always come from a light microscope, so that no length is below 1 nm."""
    takes_complex: ClassVar[bool] = False
    portable: ClassVar[bool] = False
    """Whether it solves on the arrays of other libraries."""
    has_frames: ClassVar[bool] = False
    """Whether it can solve the frames of a series together."""
    deblurs: ClassVar[bool] = False
    """Whether its model is the blur of a PSF, which is what the network was trained on."""

    @classmethod
    def takes(cls, kind: type[Regularizer]) -> bool:
        return (cls.has_frames or not kind.joins_frames) and (cls.deblurs or not kind.trained)

    @classmethod
    def option(cls, name: object) -> type[Self]:
        """The rows of Table 1 of Soubies et al. also go by their own names."""
        rows = {"ct": "tomography", "widefield": "deconvolve", "mri": "compressive"}
        return super().option(rows.get(name, name) if isinstance(name, str) else name)

    @classmethod
    def output(cls, name: str) -> Output:
        for output in cls.outputs:
            if output.name == name:
                return output
        names = ", ".join(output.name for output in cls.outputs)
        raise InputError(f"{cls.label} has no output {name!r}. Choose from: {names}.")

    @classmethod
    def methods(cls) -> type[Choice] | None:
        """The family of its setting `method`, if it has one, among which a comparison chooses."""
        return next((field.family for field in cls.describe() if field.name == "method"), None)

    @property
    def variant(self) -> Choice:
        """What sets it apart in a comparison: its method, or else the job itself."""
        return dict(self).get("method", self)

    def psf_of(self, calibration: Calibration, sampler: Sampler) -> PSFView | None:
        """The PSF with which a channel is solved, for the view "psf"."""
        return None

    @classmethod
    def upgraded(cls, values: dict[str, Any]) -> dict[str, Any]:
        """The settings that keep the meaning of `values`, which are from a recipe of version 1."""
        return values

    @classmethod
    def suits(cls, stack: Stack) -> bool:
        """Whether these data are plainly meant for this job, so that the panel picks it."""
        return False

    @property
    def implied(self) -> tuple[str, ...]:
        """The tables that these settings ask for, and that are written beside the result."""
        return ()

    def under(self, lock: Mapping[str, Any]) -> Self:
        """These settings, with any that a calibration's lock has to give before it is applied."""
        return self

    def review(self, table: Any) -> None:
        """Report what only the whole table of a finished run shows."""
        return

    def amended(self, table: Any, sampler: Sampler) -> Any:
        """A table whose rows the user has moved or added, with what follows from their places."""
        return table

    def check_device(self) -> None:
        if mover() and not self.portable:
            raise InputError(f"{self.label} runs on the processor only. Leave --device out.")

    def arranged(self, stack: Stack, named: bool) -> Stack:
        """The data as this job reads them. `named` is false if their axes are a guess."""
        return stack

    def instrument(self) -> Self:
        """These settings, less those on which nothing in the sampler's cache depends."""
        return self

    def screen(self, sampler: Sampler) -> Screen:
        """The rules by which the defects of a channel are found, from a sampler that has none."""
        return sampler.learn_screen()

    def response(self, stack: Stack, channel: int) -> Response | None:
        """That of the camera's pixels, by which the sampler evens the data, if it is given."""
        return None

    def layout(self, sampler: Sampler, recipe: Components) -> Layout:
        return Layout.over(sampler.stack, "YX")

    def draft(self, sampler: Sampler, recipe: Components) -> Calibration | None:
        """If `calibrate` takes long, a guess for a first picture, from a sampler that screens
        nothing. It is the same object until the calibration under way has led to a better one."""
        return None

    @abstractmethod
    def calibrate(self, sampler: Sampler, recipe: Components) -> Steps[Calibration]:
        """Learn from the sampler's channel. At each pause yield `None`, or an `Update` that names
        the stage."""
