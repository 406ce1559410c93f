"""What another process needs to solve the blocks of a run."""

import uuid
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from napari_invprob import io
from napari_invprob.engine.blocks import Blocks
from napari_invprob.engine.plan import Plan
from napari_invprob.engine.tiling import Tiling
from napari_invprob.jobs.base import Calibration
from napari_invprob.jobs.layout import Region
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.stack import Stack


def on_file(stack: Stack) -> bool:
    """Whether the data are read from the stack's file, and so cannot have been changed since."""
    changeable = isinstance(stack.data, np.ndarray) and stack.data.flags.writeable
    return stack.path is not None and not changeable


@dataclass(frozen=True)
class Order:
    """What a worker needs to cut the same blocks. Of data on file, it holds only a placeholder."""

    key: str
    source: Stack
    reads: bool
    recipe: Recipe
    calibrations: Mapping[int, Calibration]
    region: Region
    tiling: Tiling
    wanted: Collection[str]
    device: str | None
    corrects: bool = True

    @classmethod
    def of(cls, blocks: Blocks, device: str | None) -> Order:
        plan = blocks.plan
        source, reads = plan.source, on_file(plan.source)
        if reads:
            source = source.replace(data=_Placeholder(source.shape), path=source.path)
        cut = blocks.region, blocks.tiling, blocks.wanted, device, plan.corrects
        return cls(uuid.uuid4().hex, source, reads, plan.recipe, plan.calibrations, *cut)

    def blocks(self) -> Blocks:
        source = self.source
        if self.reads and source.path:
            source = source.replace(data=io.read(source.path, lazy=True).data, path=source.path)
        plan = Plan(source, self.recipe)
        plan.corrects = self.corrects
        plan.calibrations.update(self.calibrations)
        return Blocks(plan, self.region, self.tiling, self.wanted)


@dataclass(frozen=True)
class _Placeholder:
    shape: tuple[int, ...]
    dtype = np.dtype(np.float32)
