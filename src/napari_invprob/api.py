"""The functions that most programs need."""

from typing import Any

from napari_invprob.compute import threads as limit_threads
from napari_invprob.engine.plan import Plan
from napari_invprob.engine.run import Run
from napari_invprob.jobs.deconvolution import Deconvolution
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.stack import Stack


def run(recipe: Recipe, data: Any, *, threads: int | None = None) -> Stack:
    """Apply a recipe to a `Stack` or an array, as the panel and the command line do.

    The result is float32 in the input's units. Its `metadata` holds the `recipe` as TOML text and
    the `estimates` of λ and the noise for each channel.
    """
    reconstruction = Run(Plan(data if isinstance(data, Stack) else Stack(data), recipe))
    with limit_threads(threads):
        for _ in reconstruction.steps():
            pass
    return reconstruction.result()


def deconvolve(
    data: Any,
    psf: Any,
    *,
    boundary: str = "unknown",
    noise: Any = "auto",
    regularizer: Any = "auto",
    constraint: Any = "auto",
    solver: Any = "auto",
    strength: float = 1.0,
    lam: float | None = None,
    pixel_size: float | str | None = None,
    z_step: float | str | None = None,
    axes: str | None = None,
    threads: int | None = None,
) -> Stack:
    """Deconvolve a `Stack` or an array. The keywords are those of `Recipe`; lengths are in nm.

    `psf` is a model such as `Widefield(na=1.4, wavelength=542)`, or the image of a bead as an
    array, a `Stack` or a path, or a list of those with one for each channel.

    >>> import numpy as np
    >>> from napari_invprob import Gaussian
    >>> flat = deconvolve(np.full((16, 16), 1000), Gaussian(fwhm=200), pixel_size=80)
    >>> round(float(flat.data.min())), round(float(flat.data.max()))
    (1000, 1000)
    """
    recipe = Recipe(
        job=Deconvolution(psf=psf, boundary=boundary),
        noise=noise,
        regularizer=regularizer,
        constraint=constraint,
        solver=solver,
        strength=strength,
        lam=lam,
        pixel_size=pixel_size,
        z_step=z_step,
        axes=axes,
    )
    return run(recipe, data, threads=threads)
