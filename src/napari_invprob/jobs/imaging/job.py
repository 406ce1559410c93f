"""The jobs that minimise a data term and a regularizer over an image."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np

from napari_invprob.arrays import Shape
from napari_invprob.errors import Finding, findings_to, report
from napari_invprob.jobs.base import Calibration
from napari_invprob.jobs.components import Components
from napari_invprob.jobs.components.constraints import Unconstrained
from napari_invprob.jobs.components.regularizers import Regularizer, Scales
from napari_invprob.jobs.imaging.models import ForwardModel, ModelledJob, SureModel
from napari_invprob.jobs.imaging.reconstruction import Reconstruction, Unchanged
from napari_invprob.jobs.layout import Layout
from napari_invprob.jobs.outputs import DEFECTS, RESULT, ImageOutput, Output
from napari_invprob.jobs.sampler import Sampler, is_kept, kept, kept_steps
from napari_invprob.screening import Screen
from napari_invprob.stack import Stack
from napari_invprob.steps import Steps, finished, recorded

_NETWORK = 115  # Values for each voxel, at the peak. benchmarks/learned.py measures it.
IMAGE = ImageOutput(RESULT, "the result")
PREDICTED = ImageOutput(
    "predicted",
    "the data that the result would give",
    grid="data",
    shown="on request",
    visible=False,
    contrast="data",
)
RESIDUAL = ImageOutput(
    "residual",
    "the misfit over the noise",
    grid="data",
    shown="on request",
    colormap="twilight_shifted",
    contrast=(-3.0, 3.0),
)
NOISE_MAP = ImageOutput(
    "noise-map",
    "the deviation of the result over repeated exposures, and report the resolution",
    title="noise",
    shown="costly",
    colormap="viridis",
)
PRIOR = ImageOutput(
    "prior",
    "how far each detail rests on the learned prior and not on the data, from 0 to 1",
    visible=False,
    colormap="magenta",
    contrast=(0.0, 1.0),
    needs="--regularizer learned",
)
PHASE = ImageOutput(
    "phase",
    "the phase, in radians",
    title="{suffix} phase",
    visible=False,
    colormap="twilight",
    contrast=(-math.pi, math.pi),
)
_COPIED = Unchanged()


class ImageJob(ModelledJob):
    """A job whose result is an image, which the recipe's regularizer and solver find.

    Its model's `views` fill any outputs that it declares besides these.
    """

    ignores: ClassVar[tuple[str, ...]] = ()
    outputs: ClassVar[tuple[Output, ...]] = (IMAGE, PREDICTED, RESIDUAL)
    views: ClassVar[tuple[str, ...]] = ("profile",)
    regularizers: ClassVar[tuple[str, ...]] = ("hessian", "goods", "tikhonov", "none")
    constraints: ClassVar[tuple[str, ...]] = ("non-negative", "none")
    noises: ClassVar[tuple[str, ...]] = ("gaussian", "poisson")
    """What `auto` may stand for, the best first."""
    evenly_lit: ClassVar[bool] = False
    """Whether the light is known to have no stripes, so that a ripple can only be a fault."""

    @abstractmethod
    def toy_model(self) -> ForwardModel:
        """A tiny model of the same structure, on which solvers can be asked whether they fit."""

    def result_for(self, stack: Stack) -> Stack:
        """A stack with the axes, the calibration and any metadata of the result."""
        return stack.shaped(stack.sizes)

    def recording(self, image: Stack) -> tuple[ImageJob, Stack]:
        """The job that simulates data of `image`, and a stack like those data."""
        return self, image

    def learn(self, sampler: Sampler) -> Steps[Self]:
        """These settings, completed from the sampler's channel. What changes is stored with the
        result. It is asked once for all regularizers and solvers."""
        yield from ()
        return self

    def gives_complex(self, recipe: Components) -> bool:
        """Whether its result is complex under these components, of which none is automatic."""
        return isinstance(recipe.constraint, Unconstrained) and self.toy_model().takes_complex

    def passes_through(self, stack: Stack, channel: int) -> bool:
        """Whether a channel is to be copied into the result as it is."""
        return False

    def screen(self, sampler: Sampler) -> Screen:
        """Data are screened as an image only if the model says how wide a point looks in them."""
        stack, channel = sampler.stack, sampler.channel
        if self.passes_through(stack, channel):
            return Screen()
        with findings_to(lambda _: None):
            width = self.model_for(sampler).spot_width
        if width is None:
            return Screen()
        screen = sampler.learn_screen(width)
        if self.evenly_lit:
            return screen
        return replace(screen, readout=replace(screen.readout, waves=()))

    def layout(self, sampler: Sampler, recipe: Components) -> Layout:
        stack, frame = sampler.stack, self.result_for(sampler.stack)
        dtype = np.dtype(np.complex64 if self.gives_complex(recipe) else np.float32)
        solved = [c for c in range(frame.channels) if not self.passes_through(stack, c)] or [0]
        models = [self.model_for(sampler.of(channel)) for channel in solved]
        return Layout(
            stack,
            models[0].axes,
            frame.shaped(frame.sizes, dtype).replace(metadata=frame.metadata),
            models[0].image_axes,
            stack.box({}),
            lambda box: dtype.itemsize * max(_values(m, recipe.regularizer, box) for m in models),
            models[0].aligned,
            bool(models[0].overlap),
            np.complex64 if models[0].gives_complex else np.float32,
            preview=600_000,
            idle=[PHASE.name] * (not self.gives_complex(recipe))
            + [PRIOR.name] * (not recipe.regularizer.trained),
            noun="pixel" if models[0].aligned else "measurement",
            sparse=DEFECTS not in self.outputs,
        )

    def calibrate(self, sampler: Sampler, recipe: Components) -> Steps[Calibration]:
        if self.passes_through(sampler.stack, sampler.channel):
            return Unchanged()
        learnt = yield from self._learnt(sampler)
        calibration, found = yield from recorded(Reconstruction.of(self, learnt, sampler, recipe))
        if first := next((one for one in found if one.code == "artefact"), None):
            for job, how in learnt.safer():
                steps = Reconstruction.of(self, job, sampler, recipe)
                calibration, found = yield from recorded(steps)
                found.insert(0, replace(how, cause=f"{first.cause} {how.cause}"))
                if all(one.code != "artefact" for one in found):
                    break
        for finding in found:
            report(finding)
        return calibration

    def draft(self, sampler: Sampler, recipe: Components) -> Calibration | None:
        """For volumes: the nominal instrument until one is learnt, and the first guess at λ."""
        if self.passes_through(sampler.stack, sampler.channel):
            return _COPIED
        model = self.model_for(sampler)
        if not (isinstance(model, SureModel) and model.axes == "ZYX"):
            return None
        known = is_kept(ImageJob._learnt, self, sampler)
        return _draft(sampler, finished(self._learnt(sampler)) if known else self, recipe)

    def safer(self) -> Iterator[tuple[Self, Finding]]:
        """Ever more cautious settings, for when the result shows an artefact; and what each is."""
        yield from ()

    @kept_steps
    def _learnt(self, sampler: Sampler) -> Steps[Self]:
        return self.learn(sampler)


@kept
def _draft(sampler: Sampler, job: ImageJob, recipe: Components) -> Reconstruction:
    return Reconstruction.guess(job, sampler, recipe)


def _values(model: ForwardModel, regularizer: Regularizer, shape: Shape) -> float:
    """About how many values a solver keeps for data of this shape."""
    model = model.for_region(shape)
    if regularizer.trained:
        return _NETWORK * math.prod(model.unknown_shape)
    toy = (4,) * len(model.unknown_shape)
    prior = regularizer.cost(toy, model.spacing, Scales(1.0, 1.0, 1.0)).terms
    unknown = model.solved_shape() if prior else model.unknown_shape
    bands = sum(
        math.prod(t.operator.out_shape) // math.prod(toy) if t.operator else 1 for t in prior
    )
    for_data = 0 if model.aligned else 14 * math.prod(shape)
    return math.prod(unknown) * (14 + 2 * bands if prior else 9) + for_data
