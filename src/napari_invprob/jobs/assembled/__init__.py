"""Forward models that are put together from operators: Table 1 of Soubies et al., and any other."""

from napari_invprob.jobs.assembled.custom import Custom
from napari_invprob.jobs.assembled.job import AssembledJob, required
from napari_invprob.jobs.assembled.modalities import TIRF, CryoEM
from napari_invprob.jobs.assembled.model import Assembly
from napari_invprob.jobs.assembled.parts import Part

__all__ = ["TIRF", "AssembledJob", "Assembly", "CryoEM", "Custom", "Part", "required"]
