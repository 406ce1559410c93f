"""Single-molecule localization."""

from napari_invprob.jobs.localization.job import Localization
from napari_invprob.jobs.localization.methods import (
    CEL0Method,
    IHTMethod,
    L1Method,
    Method,
    OffGrid,
)

Method.register(OffGrid, CEL0Method, L1Method, IHTMethod)

__all__ = ["Localization", "Method"]
