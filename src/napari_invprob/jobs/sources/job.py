"""The settings of source finding, and the calibration that solves the blocks of a channel."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field

from napari_invprob.costs.groups import labels_of
from napari_invprob.errors import InputError, note, warn
from napari_invprob.inputs.images import Images, planes_of
from napari_invprob.jobs.base import IMAGING, Calibration, Job, Update, apart, noise_apart
from napari_invprob.jobs.components import Components
from napari_invprob.jobs.layout import Layout
from napari_invprob.jobs.outputs import Columns
from napari_invprob.jobs.sampler import Block, Sampler, kept, kept_steps
from napari_invprob.jobs.sources.backgrounds import Textured
from napari_invprob.jobs.sources.calibration import FixedParameters, calibrate
from napari_invprob.jobs.sources.catalogue import CLASS, CROWD, places_of
from napari_invprob.jobs.sources.inputs import Inputs, middle_plane, seems_dark
from napari_invprob.jobs.sources.kernels import Kernel, Shapes, Template, cleaned, gaussian
from napari_invprob.jobs.sources.learning import optical_size
from napari_invprob.jobs.sources.outputs import (
    CELL,
    CELLS,
    COLOCALIZATION,
    MATCHES,
    OUTPUTS,
    THRESHOLD,
)
from napari_invprob.jobs.sources.separation import Candidates, Separation
from napari_invprob.jobs.sources.wells import has_dark_spots, in_grey
from napari_invprob.points import COLUMN, PLANE_COLUMNS, ROW, Sources
from napari_invprob.screening import Screen
from napari_invprob.settings import Choice, setting, several
from napari_invprob.solvers import FISTA, CoordinateDescent
from napari_invprob.solvers.base import IterativeSolver, iterations_setting, tol_setting
from napari_invprob.solvers.fista import Momentum, momentum_setting
from napari_invprob.stack import Stack
from napari_invprob.steps import Steps, yielding

Sigmas = Annotated[
    tuple[Annotated[float, Field(ge=0.2, le=1000)], ...] | None, BeforeValidator(several)
]
Scales = Annotated[tuple[Annotated[float, Field(ge=0.2, le=10)], ...], BeforeValidator(several)]

_LEARNING = Update("Measuring the noise and the spots")
_BYTES_A_PIXEL, _BYTES_A_VOXEL = 220.0, 130.0
_TILE = 100 * 2**10, 2**19, 2**23
"""The pixels in a plane of a volume's tile, and its least and its most voxels. The overlap is a
small part of such a tile, and a usual stack has one for each core."""
_PHOTOGRAPH = "colours_joined"  # In the metadata of a stack that was made grey.
_WIDEST = 30.0  # Pixels: σ of a source.


class Penalty(Choice):
    noun = "method"
    options: ClassVar[dict[str, type[Penalty]]] = {}


class ByGroup(Penalty):
    """A place is priced once for each group of kernels, so its kernels mix freely."""

    name = "group"
    label = "Group sparsity"


class ByKernel(Penalty):
    """Plain convolutional ℓ1: each kernel at each place has its own price."""

    name = "l1"
    label = "ℓ1"


Penalty.register(ByGroup, ByKernel)


class SourceFinding(Job):
    """Find stars, spots or cells, and part them from the background."""

    name = "sources"
    label = "Spots and sources"
    suffix = "sources"
    ignores = ("pixel_size", "z_step", *IMAGING)
    outputs = OUTPUTS
    per_file = "labels"
    lockable: ClassVar[tuple[str, ...]] = (
        "volume",
        "sigmas",
        "kernels",
        "scales",
        "groups",
        "texture",
        "weighting",
    )
    lockable += ("background_sigmas", "background_step", "polarity")
    views = ("threshold", "cells", "matches", "cutouts")

    volume: bool = setting(
        False, "In 3-D", "Find each spot once in a Z stack, and not in each plane by itself."
    )
    labels: Images = setting(
        (), "Cells", "An image in which each cell has its own number, to count the sources of each."
    )
    polarity: Literal["auto", "bright", "dark"] = setting(
        "auto",
        "Spots are",
        "Brighter than their background, or darker, as in an ELISpot well.",
    )
    match: bool = setting(
        False, "Match channels", "Find the spots that lie on each other in two or more channels."
    )
    match_radius: float | None = setting(
        None,
        "Match within",
        "How far apart two matched spots may be, once the shift between the channels is taken off.",
        unit="px",
        blank="from the spots",
        advanced=True,
        gt=0,
        le=1000,
    )
    well: Literal["auto", "on", "off"] = setting(
        "auto",
        "Well",
        "Count only inside the rim of a round well. Auto looks for one if the spots are dark.",
        advanced=True,
    )
    sigmas: Sigmas = setting(
        None,
        "Spot widths",
        "The σ of each Gaussian that spots may look like, as in 1,2,5. With no widths and no"
        " examples given, the shape and size of the spots are learnt from the image.",
        unit="px",
        blank="from the image",
        advanced=True,
    )
    kernels: Images = setting(
        (), "Example spots", "Images of single spots, to look for others like them.", advanced=True
    )
    scales: Scales = setting(
        (),
        "Example sizes",
        "Also look for each example at these multiples of its size, as in 1.33,2.",
        blank="none",
        advanced=True,
    )
    groups: str | None = setting(
        None,
        "Size classes",
        "The shapes that may share a source, as in 1;2;3,4,5. They are numbered from 1: examples,"
        " each followed by its sizes, and then widths. A shape in no class is background.",
        blank="all in one",
        advanced=True,
    )
    background_sigmas: Sigmas = setting(
        None,
        "Background width",
        "The σ of wide Gaussians that make up a smooth background, as in 50.",
        unit="px",
        blank="from the image",
        advanced=True,
    )
    method: Penalty = setting(
        "group",
        "Method",
        "Whether the shapes at one place count as one source or as several.",
        advanced=True,
    )
    texture: Literal["auto", "on", "off"] = setting(
        "auto",
        "Texture",
        "On: the background has edges and lumps, as cells do. Off: it is smooth, as the sky is.",
        advanced=True,
    )
    background_step: float | None = setting(
        None,
        "Background step",
        "The distance over which a smooth background may rise or fall.",
        unit="px",
        blank="from the spots",
        advanced=True,
        ge=4,
    )
    weighting: Literal["noise", "uniform"] = setting(
        "noise", "Weighting", "Weigh pixels by their noise, or all the same.", advanced=True
    )
    weights: Images = setting(
        (), "Weights", "An image of further weights; 0 masks a pixel.", advanced=True
    )
    saturation: float | None = setting(
        None,
        "Saturation",
        "Pixels at or above it count as at least that bright.",
        unit="ADU",
        blank="none",
        advanced=True,
    )
    algorithm: Literal["fista", "coordinates"] = setting(
        "fista",
        "Algorithm",
        "Coordinate descent gets the maps closer to their minimum. It takes no background kernels.",
        advanced=True,
    )
    momentum: Momentum = momentum_setting()
    iterations: int = iterations_setting(300)
    tol: float = tol_setting(5e-3)

    def model_post_init(self, context: Any) -> None:
        if self.sigmas == () and not self.kernels:
            raise InputError("The dictionary is empty. Give a σ or a cut-out, or leave both out.")
        if self.scales and not self.kernels:
            raise InputError("There is no cut-out to rescale. Give one, or leave the scales out.")
        if self.groups and not (self.sigmas or self.kernels):
            raise InputError("Groups need kernels to number. Give Gaussians or cut-outs.")
        if self.texture == "on" and (flag := self._smooth_by):
            raise InputError(f"{flag} is for a smooth background. Leave it or --texture on out.")

    @property
    def _smooth_by(self) -> str:
        """The setting, if any, that only a smooth background has."""
        count = len(self.sigmas or ()) + len(self.kernels) * (1 + len(self.scales))
        given = {
            "--background-step": self.background_step,
            "--background-sigmas": self.background_sigmas,
            "--weighting uniform": self.weighting == "uniform",
            "--groups": self.groups and sum(map(len, _numbers(self.groups))) < count,
        }
        return next((flag for flag, value in given.items() if value), "")

    def instrument(self) -> Self:
        return self.replace(method="group", match=False, match_radius=None)

    def arranged(self, stack: Stack, named: bool) -> Stack:
        """A colour photograph of dark spots is one image, and not one for each colour."""
        if stack.sizes.get("S") not in (3, 4) or self.polarity == "bright":
            return stack
        grey = in_grey(stack)
        dark = self.polarity == "dark" or has_dark_spots(middle_plane(grey), photograph=True)
        return grey.replace(metadata={**grey.metadata, _PHOTOGRAPH: True}) if dark else stack

    def under(self, lock: Mapping[str, Any]) -> Self:
        return self.replace(polarity="dark" if lock["separation"].dark else "bright")

    def _is_dark(self, sampler: Sampler) -> bool:
        if self.polarity != "auto":
            return self.polarity == "dark"
        return _PHOTOGRAPH in sampler.stack.metadata or seems_dark(sampler)

    def screen(self, sampler: Sampler) -> Screen:
        """Small dark spots would pass for dead pixels, and white is no fault of a photograph."""
        screen = sampler.learn_screen()
        if not self._is_dark(sampler):
            return screen
        return Screen(screen.blanks, screen.padding, shape=screen.shape)

    @classmethod
    def suggested(cls, stack: Stack) -> dict[str, Any]:
        return {"volume": True} if stack.sizes.get("Z", 1) > 1 else {}

    @property
    def implied(self) -> tuple[str, ...]:
        return (CELLS,) * bool(self.labels) + (MATCHES, COLOCALIZATION) * self.match

    def axes_in(self, stack: Stack) -> str:
        """The axes of the images in which sources are found."""
        if self.volume and stack.sizes.get("Z", 1) > 1:
            return "ZYX"
        if self.volume and "Z" not in stack.axes and stack.sizes.get("T", 1) > 1:
            raise InputError(
                f"{stack.name} has the axes {stack.axes}, and so no Z to find sources along. Give"
                f" --axes {stack.axes.replace('T', 'Z')} if its frames are planes, or leave"
                " --volume out."
            )
        return "YX"

    def inputs(self, sampler: Sampler, dark: bool = False) -> Inputs:
        """The weights and the labels are read once for all channels."""
        well = "off" if self.well == "auto" and not dark else self.well
        return _inputs(sampler.of(0), job=self)._replace(dark=dark, well=well)

    def amended(self, table: Sources, sampler: Sampler) -> Sources:
        if not (labels := self.inputs(sampler).labels):
            return table
        names = PLANE_COLUMNS | {"Y": ROW, "X": COLUMN}
        names |= {"Z": "z [px]"} if "z [px]" in table.columns else {}
        places = {a: table.columns.get(names[a], np.zeros(len(table))) for a in labels.axes}
        return table.replace(columns={**table.columns, CELL: labels.at(places)})

    def layout(self, sampler: Sampler, recipe: Components) -> Layout:
        idle: tuple[str, ...] = () if self.labels else (CELLS,)
        if sampler.stack.channels < 2:
            if self.match:
                raise InputError(
                    f"{sampler.stack.name} has one channel, so there is nothing to match. Give"
                    " --axes with a C if its planes are channels, or leave --match out."
                )
            idle += (MATCHES, COLOCALIZATION)
        if "Z" in (axes := self.inputs(sampler).axes):
            enough = _BYTES_A_VOXEL * float(
                np.clip(_TILE[0] * sampler.stack.sizes["Z"], *_TILE[1:])
            )
            return Layout.over(sampler.stack, axes, _BYTES_A_VOXEL, idle=idle, enough=enough)
        return Layout.over(sampler.stack, axes, _BYTES_A_PIXEL, idle=idle)

    def _given_shapes(self, reach: int) -> Shapes | None:
        kernels = []
        for patch in planes_of(self.kernels):
            template = Template.of(pixels := cleaned(patch))
            kernels.append(Kernel(pixels, template))
            kernels += [Kernel(template.kernel(s), template, s) for s in self.scales]
        sigmas = dict(enumerate(self.sigmas or (), len(kernels)))
        kernels += [Kernel(gaussian(sigma, reach), None) for sigma in sigmas.values()]
        if not kernels:
            return None
        groups = [list(range(len(kernels)))] if self.groups is None else _numbers(self.groups)
        labels = labels_of(groups, len(kernels), first=int(self.groups is not None))
        for k, kernel in enumerate(kernels):
            if labels[k] >= 0 and sigmas.get(k, 0) > _WIDEST:
                raise InputError(
                    f"σ = {sigmas[k]:g} is too wide for a source, which takes up to {_WIDEST:g}."
                    " Make it a background kernel (--background-sigmas), or bin the image."
                )
            own = None if labels[k] < 0 else kernel.template or Template.of(kernel.pixels)
            kernels[k] = replace(kernel, template=own)
        return Shapes(kernels, [np.flatnonzero(labels == g).tolist() for g in range(len(groups))])

    def calibrate(self, sampler: Sampler, recipe: Components) -> Steps[Calibration]:
        if not self.volume and sampler.stack.sizes.get("Z", 1) > 1:
            warn(
                "The planes of this Z stack are searched one by one, so a spot is counted in each"
                " plane that shows it.",
                "With --volume it is counted once, in 3-D.",
                code="plane-by-plane",
                settings=("job.volume",),
            )
        learnt = yield from yielding(_LEARNING, self.instrument()._learn(sampler))
        self.solver(learnt.model.shapes)
        return Finder(self, learnt, learnt.lam_for_one * learnt.threshold)

    @kept_steps
    def _learn(self, sampler: Sampler) -> Steps[Separation]:
        stack, inputs = sampler.stack, self.inputs(sampler, dark := self._is_dark(sampler))
        well = inputs.well_at(sampler, sampler.places(inputs.axes)[0])
        if dark and self.polarity == "auto":
            note(
                "The spots are darker than their background, so their flux is the light that they"
                " take away.",
                "If they are the bright ones, give --polarity bright.",
                code="dark-spots",
                settings=("job.polarity",),
            )
        if well:
            note(
                f"The image shows a well. Only the {2 * well.radius:.0f} pixels across its membrane"
                " are searched, and its rim is left out.",
                "To search all of the image, give --well off.",
                code="well",
                settings=("job.well",),
            )
        reach = max(stack.sizes[axis] for axis in "YX")
        implied = self._smooth_by if self.texture == "auto" else ""
        given = FixedParameters(
            self._given_shapes(reach),
            self.background_step,
            False if implied else {"on": True, "off": False}.get(self.texture),
            implied,
            self.weighting == "uniform",
            optical_size(stack.optics_of(sampler.channel), stack.pixel_size_um),
            well=bool(well) or self.well == "on" or (dark and "Z" not in inputs.axes),
        )
        size = math.prod(stack.sizes[axis] for axis in inputs.axes)
        learnt = yield from calibrate(inputs.tiles(sampler), given, size)
        wide = [Kernel(gaussian(sigma, reach), None) for sigma in self.background_sigmas or ()]
        shapes = replace(learnt.model.shapes, kernels=[*learnt.model.shapes.kernels, *wide])
        return replace(learnt, model=replace(learnt.model, shapes=shapes), dark=dark)

    def solver(self, shapes: Shapes) -> IterativeSolver:
        """The solver of the maps."""
        if self.algorithm == "fista":
            return FISTA(iterations=self.iterations, tol=self.tol, momentum=self.momentum)
        if sum(map(len, shapes.groups)) < len(shapes.kernels) or shapes.depth:
            raise InputError(
                "Coordinate descent takes no background kernels and no volumes. Leave them out, or"
                " use fista."
            )
        return CoordinateDescent(iterations=self.iterations, tol=self.tol)


@kept
def _inputs(sampler: Sampler, *, job: SourceFinding) -> Inputs:
    stack = sampler.stack
    return Inputs.of(stack, job.axes_in(stack), job.weights, job.labels, job.saturation)


def _report_crowds(columns: Columns, block: Block) -> None:
    """Of those rows that lie in the block's core, so that the counts of the blocks add up."""
    own = (columns[CLASS] == CROWD) & (columns["significance"] >= columns[THRESHOLD])
    for places, part in zip(places_of(columns).T[::-1], block.core[::-1], strict=False):
        own &= (places >= part.start - 0.5) & (places < part.stop - 0.5)
    if own.any():
        warn(
            "Some regions are too crowded to count their spots one by one. Their light amounts to"
            " about {count} spots, or fewer if the cells themselves shine.",
            "Their rows are of the class 'crowd'. Add up the column 'spots', and not the rows.",
            code="crowded",
            count=int(columns["spots"][own].sum()),
        )


def _numbers(text: str) -> list[list[int]]:
    if not re.fullmatch(r"[\d,;\s]*\d[\d,;\s]*", text):
        raise InputError(f"Cannot understand the groups {text!r}. Write them as in 1;2;3,4,5.")
    return [
        numbers for part in text.split(";") if (numbers := [*map(int, re.findall(r"\d+", part))])
    ]


class Search(NamedTuple):
    """The state of a block: what was found, and by which method."""

    found: Candidates
    method: str


@dataclass(frozen=True)
class Finder(Calibration):
    job: SourceFinding
    separation: Separation
    lam: float

    @property
    def overlap(self) -> Mapping[str, int]:
        model = self.separation.model
        side = max(max(kernel.pixels.shape) for kernel in model.shapes.kernels)
        axial = {"Z": math.ceil(6 * model.shapes.depth)} if model.shapes.depth else {}
        return axial | dict.fromkeys("YX", max(side, math.ceil(model.reach)))

    @property
    def estimates(self) -> Mapping[str, Any]:
        model, single = self.separation.model, self.separation.single
        return {
            **model.noise.lowered(min(model.noise.offset, 0)).estimates,
            "widths": [round(width, 3) for width in model.shapes.widths],
            **({"depth": round(model.shapes.depth, 3)} if model.shapes.depth else {}),
            "elongation": round(model.shapes.elongation, 3),
            "texture": float(model.texture) if isinstance(model, Textured) else None,
            "single_flux": single,
            "polarity": "dark" if self.separation.dark else "bright",
        }

    def lock(self) -> dict[str, Any]:
        return {"separation": self.separation, "lam": self.lam}

    def differences(self, locked: Finder, sampler: Sampler) -> Iterator[str]:
        own, other = self.separation.model, locked.separation.model
        widths = (float(np.median(model.shapes.widths)) for model in (own, other))
        yield from apart("the width of the spots", next(widths), next(widths), 1.25)
        yield from noise_apart(own.noise, other.noise, sampler)

    def threshold(self, lam: float) -> float:
        """The significance that a source needs at this λ."""
        return lam / self.separation.lam_for_one

    def summary(self, lam: float) -> str:
        model = self.separation.model
        shapes = model.shapes
        size = f"kernel widths {', '.join(f'{width:.2g}' for width in shapes.widths)} px"
        size += f", {shapes.depth:.2g} planes deep" * bool(shapes.depth)
        size += f", {shapes.elongation:.2g} times as long as wide" * (shapes.elongation > 1.05)
        rest = "textured background; " * isinstance(model, Textured)
        rest += "dark spots; " * self.separation.dark
        return (
            f"λ = {lam:.3g}, for a significance of {self.threshold(lam):.2g}; {size};"
            f" {rest}noise: {model.noise}"
        )

    def solve(self, block: Block, lam: float, warm: Update | None) -> Iterator[Update | None]:
        separation, job, threshold = self.separation, self.job, self.threshold(lam)
        inputs, state = job.inputs(block.sampler, separation.dark), warm.state if warm else None
        well = inputs.well_at(block.sampler, block.position)
        pixels = inputs.pixels(block.data, block.saturated, block.region, well)
        if not (state and state.method == job.method.name and state.found.least <= threshold):
            solver, jointly = job.solver(separation.model.shapes), job.method.name == "group"
            found = yield from separation.search(pixels, threshold, solver, jointly)
            state = Search(found, job.method.name)
        columns, *volumes = separation.select(pixels, state.found, threshold)
        if inputs.labels:
            own = dict(zip("ZYX", places_of(columns).T, strict=True))
            places = {axis: own[axis] + part.start for axis, part in block.region.items()}
            columns[CELL] = inputs.labels.at({**block.position, **places})
        foreground, background = (volume.reshape(block.data.shape) for volume in volumes)
        if well:  # Outside it nothing is modelled, and all is background.
            background = np.where(well.holds(block.region), background, np.nan_to_num(block.data))
        _report_crowds(columns, block)

        def images() -> dict[str, np.ndarray]:
            residual = np.nan_to_num(block.data - foreground - background)
            return {"foreground": foreground, "background": background, "residual": residual}

        yield Update(images=images, table=columns, state=state)
