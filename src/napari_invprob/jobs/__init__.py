"""The modalities, and the recipe that joins one to a noise model, a regularizer and a solver."""

from napari_invprob.jobs.assembled import TIRF, CryoEM, Custom
from napari_invprob.jobs.base import Job
from napari_invprob.jobs.compressive import CompressiveSensing
from napari_invprob.jobs.deconvolution import Deconvolution
from napari_invprob.jobs.diffraction import ODT
from napari_invprob.jobs.localization import Localization
from napari_invprob.jobs.sim import SIM
from napari_invprob.jobs.sources import SourceFinding
from napari_invprob.jobs.tomography import Tomography

Job.register(
    Deconvolution,
    Localization,
    SourceFinding,
    CompressiveSensing,
    Tomography,
    SIM,
    TIRF,
    ODT,
    CryoEM,
    Custom,
)
