"""The calibration of source finding, which solves the blocks of one channel."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from napari_invprob.jobs.base import Calibration, Update
from napari_invprob.jobs.sampler import Block
from napari_invprob.jobs.sources.catalogue import places_of
from napari_invprob.jobs.sources.cells import CELL
from napari_invprob.jobs.sources.separation import Candidates, Separation
from napari_invprob.jobs.sources.texture import Textured

if TYPE_CHECKING:
    from napari_invprob.jobs.sources.job import SourceFinding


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
        noise = {key: float(getattr(model.noise, key)) for key in ("read", "gain", "offset")}
        return {
            **noise,
            "widths": [round(width, 3) for width in model.shapes.widths],
            **({"depth": round(model.shapes.depth, 3)} if model.shapes.depth else {}),
            "elongation": round(model.shapes.elongation, 3),
            "texture": float(model.texture) if isinstance(model, Textured) else None,
            "single_flux": single,
        }

    def threshold(self, lam: float) -> float:
        """The significance that a source needs at this λ."""
        return lam / self.separation.lam_for_one

    def summary(self, lam: float) -> str:
        model = self.separation.model
        shapes = model.shapes
        size = f"kernel widths {', '.join(f'{width:.2g}' for width in shapes.widths)} px"
        size += f", {shapes.depth:.2g} planes deep" * bool(shapes.depth)
        size += f", {shapes.elongation:.2g} times as long as wide" * (shapes.elongation > 1.05)
        textured = "textured background; noise"
        rest = textured if isinstance(model, Textured) else "noise and roughness of the background"
        return (
            f"λ = {lam:.3g}, for a significance of {self.threshold(lam):.2g}; {size};"
            f" {rest}: {model.noise}"
        )

    def solve(self, block: Block, lam: float, warm: Update | None) -> Iterator[Update | None]:
        separation, job, threshold = self.separation, self.job, self.threshold(lam)
        inputs, state = job.inputs(block.sampler), warm.state if warm else None
        pixels = inputs.pixels(block.data, block.saturated, block.region)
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

        def images() -> dict[str, np.ndarray]:
            residual = np.nan_to_num(block.data - foreground - background)
            return {"foreground": foreground, "background": background, "residual": residual}

        yield Update(images=images, table=columns, state=state)
