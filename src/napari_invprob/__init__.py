"""Imaging inverse problems, with settings chosen from the data.

The public API is `__all__` here and in `operators`, `costs` and `solvers`. The rest is internal.
"""

import importlib
import importlib.metadata
import typing

import lazy_loader

from napari_invprob.extensions import load_installed as _load_installed

# `__init__.pyi` lists the names. Each is imported on first use, so that a command starts at once.
_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = importlib.metadata.version("napari-invprob")


def __getattr__(name: str) -> typing.Any:
    if name in ("costs", "operators", "solvers"):
        return importlib.import_module(f"{__name__}.{name}")
    return _public(name)


_load_installed()
