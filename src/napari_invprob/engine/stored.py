"""The classes that a checkpoint may hold. It names them without their modules, so they can move.

A class that gains a field with a default needs nothing more. One that is renamed, or whose fields
change in another way, needs a row in `MIGRATIONS`.
"""

import sys
from collections.abc import Callable
from functools import reduce
from typing import Any

from napari_invprob.errors import Finding
from napari_invprob.estimation.background import Knots
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.estimation.noise_spectrum import NoiseSpectrum
from napari_invprob.io.plain import fields_of
from napari_invprob.jobs.components.regularizers import Scales
from napari_invprob.jobs.imaging.channel import Channel
from napari_invprob.jobs.imaging.reconstruction import Reconstruction, Unchanged
from napari_invprob.jobs.localization.camera import Camera
from napari_invprob.jobs.localization.emitters import Prior
from napari_invprob.jobs.localization.fit import Errors
from napari_invprob.jobs.localization.instrument import Instrument, StaticBackground
from napari_invprob.jobs.localization.job import Localizer
from napari_invprob.jobs.localization.optics import DepthScale
from napari_invprob.jobs.localization.psf_table import PSFTable
from napari_invprob.jobs.sources.backgrounds import Smooth, Textured
from napari_invprob.jobs.sources.job import Finder
from napari_invprob.jobs.sources.kernels import Kernel, Shapes, Template
from napari_invprob.jobs.sources.network import Census
from napari_invprob.jobs.sources.separation import Separation
from napari_invprob.settings import Settings

CLASSES: tuple[type, ...] = (
    *(Finding, NoiseLevel, NoiseSpectrum),
    *(Reconstruction, Unchanged, Channel, Scales),
    *(Localizer, Instrument, Camera, PSFTable, Prior, Knots, StaticBackground, Errors, DepthScale),
    *(Finder, Separation, Smooth, Textured, Census, Shapes, Kernel, Template),
)
"""Those besides settings, which need no listing."""


def _renamed(kind: type, **names: str) -> Callable[..., Any]:
    """What builds `kind` from stored fields, of which those among the keywords have a new name."""
    return lambda **fields: kind(**{names.get(old, old): value for old, value in fields.items()})


MIGRATIONS: dict[str, Callable[..., Any]] = {
    "analysis.correlation.Colour": dict,  # Only the search for λ used it, and that is done.
    "jobs.imaging.channel.Channel": lambda white, colour, **fields: Channel(**fields),
    "jobs.localization.backdrop.Backdrop": _renamed(StaticBackground, doubt="error_variance"),
    "jobs.localization.background.Knots": _renamed(Knots, hilly="textured"),
    "jobs.localization.instrument.Instrument": _renamed(Instrument, spot="psf", backdrop="static"),
    "jobs.localization.spot.Spot": PSFTable,
    "jobs.sources.texture.Textured": lambda roughness, **fields: Textured(**fields),
}
"""What builds a class that has changed since a release stored it: today's class, or a function
that takes the stored fields as keywords. Fields are built before what holds them.

Release 0.2.0 stored the module too, so its rows have keys like "jobs.localization.spot.Spot".
`dict` keeps the fields of a class that is gone, for the function of the class that held it.
"""

_PACKAGE = "napari_invprob."


def own_classes() -> list[type]:
    """All that are stored by their names alone, which therefore have to differ."""
    settings: list[type[Settings]] = [Settings]
    for kind in settings:
        settings += [sub for sub in kind.__subclasses__() if sub not in settings]
    return [*CLASSES, *(kind for kind in settings if kind.__module__.startswith(_PACKAGE))]


def named(kind: type) -> list[str]:
    """The name under which a class is stored. An extension's has its module before it."""
    if not kind.__module__.startswith(_PACKAGE):
        return [kind.__module__, kind.__qualname__]
    if kind not in CLASSES and not issubclass(kind, Settings):
        raise TypeError(f"A {kind.__name__} is not among the classes that a checkpoint holds.")
    return [kind.__name__]


def maker(stored: list[str]) -> Callable[..., Any]:
    """What builds the class that was stored under this name."""
    *module, name = stored
    if module and not module[0].startswith(_PACKAGE):
        kind: Any = reduce(getattr, name.split("."), sys.modules[module[0]])
        if fields_of(kind) is None:
            raise TypeError(f"A {name} is not plain data.")
        return kind
    migration = MIGRATIONS.get(".".join(stored).removeprefix(_PACKAGE))
    return migration or {kind.__name__: kind for kind in own_classes()}[name]
