"""The functions that most programs need."""

from typing import Any

import numpy as np

from napari_invprob import devices
from napari_invprob.compute import threads as limit_threads
from napari_invprob.engine import begin
from napari_invprob.errors import InputError
from napari_invprob.jobs.compressive import CompressiveSensing
from napari_invprob.jobs.deconvolution import Deconvolution
from napari_invprob.jobs.localization import Localization
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.jobs.sources import SourceFinding
from napari_invprob.jobs.tomography import Tomography
from napari_invprob.points import Points
from napari_invprob.psf import Gaussian
from napari_invprob.stack import Stack


def run(recipe: Recipe, data: Any, *, threads: int | None = None, device: str | None = None) -> Any:
    """Apply a recipe to a `Stack` or an array, as the panel and the command line do.

    Localization gives `Points`, source finding `Sources`, and the other jobs a `Stack`.
    The result's `metadata` holds the `recipe` as TOML text and the `estimates` for each channel.
    `device` is that of `--device`.
    """
    with devices.device(device):
        return _finished(recipe, data, threads).result()


def _finished(recipe: Recipe, data: Any, threads: int | None) -> Any:
    work = begin(data if isinstance(data, Stack) else Stack(data), recipe)
    with limit_threads(threads):
        for _ in work.steps():
            pass
    return work


def localize(
    data: Any,
    *,
    pixel_size: float | str | None = None,
    fwhm: float | str | None = None,
    psf: Any = None,
    method: Any = "auto",
    offset: float | None = None,
    gain: float | None = None,
    excess_noise: float | None = None,
    background_scale: float | str | None = None,
    frames: tuple[int, int] | None = None,
    crop: tuple[int, int, int, int] | None = None,
    strength: float = 1.0,
    lam: float | None = None,
    axes: str | None = None,
    threads: int | None = None,
) -> Points:
    """Find the molecules in a movie, a `Stack` or an array. Lengths are in nm.

    Give the `fwhm` of a Gaussian, or a `psf` as for `deconvolve`, or neither. Whatever is left out
    is measured, except the pixel size. `frames` is the first and the last, from 1, and `crop` is x,
    y, width and height.
    """
    if fwhm is not None and psf is not None:
        raise InputError("Give either `fwhm` or `psf`.")
    job = Localization(
        psf=Gaussian(fwhm=() if fwhm is None else fwhm) if psf is None else psf,
        method=method,
        offset=offset,
        gain=gain,
        excess_noise=excess_noise,
        background_scale=background_scale,
        frames=frames,
        crop=crop,
    )
    recipe = Recipe(job=job, strength=strength, lam=lam, pixel_size=pixel_size, axes=axes)
    return run(recipe, data, threads=threads)


def find_sources(
    data: Any,
    *,
    maps: bool = False,
    strength: float = 1.0,
    lam: float | None = None,
    axes: str | None = None,
    threads: int | None = None,
    **settings: Any,
) -> Any:
    """Find the stars or spots in each plane of a `Stack` or an array, and give `Sources`.

    With `maps`, give those and the foreground, the background and the residual. `settings` are the
    options of `invprob sources`, such as `sigmas=(1, 2, 5)`; an image may be an array or a path.
    """
    recipe = Recipe(job=SourceFinding(**settings), strength=strength, lam=lam, axes=axes)
    census = _finished(recipe, data, threads)
    return (census.result(), *map(census.map, census.maps)) if maps else census.result()


def compressive(
    data: Any,
    mask: Any = "auto",
    *,
    transform: str = "fourier",
    origin: str = "centre",
    maps: Any = (),
    range: tuple[float, float] | None = None,
    threads: int | None = None,
    **pieces: Any,
) -> Stack:
    """Recover an image from undersampled k-space or noiselet coefficients.

    `mask` is an array, a path or a pattern; without it, zeros are unmeasured. From k-space the
    result is complex, unless it has a `range`. `pieces` are the keywords of `Recipe`.
    """
    job = CompressiveSensing(transform=transform, mask=mask, origin=origin, maps=maps)
    if range is not None:
        pieces["constraint"] = {"name": "box", "low": range[0], "high": range[1]}
    data = np.atleast_2d(data) if isinstance(data, np.ndarray) else data
    return run(Recipe(job=job, **pieces), data, threads=threads)


def tomography(data: Any, *, threads: int | None = None, **settings: Any) -> Stack:
    """Reconstruct slices from sinograms, whose last axes are the angle and the bin.

    `settings` are the options of `invprob tomography`, such as `durations=(50, 50, 100)`, and the
    keywords of `Recipe`. An image may be an array or a path.
    """
    own = {name: settings.pop(name) for name in Tomography.model_fields if name in settings}
    return run(Recipe(job=Tomography(**own), **settings), data, threads=threads)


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
