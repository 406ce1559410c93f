"""The modalities, and the recipe that joins one to a noise model, a regularizer and a solver."""

from napari_invprob.jobs.base import Job
from napari_invprob.jobs.deconvolution import Deconvolution
from napari_invprob.jobs.localization import Localization
from napari_invprob.jobs.sources import SourceFinding

Job.register(Deconvolution, Localization, SourceFinding)
