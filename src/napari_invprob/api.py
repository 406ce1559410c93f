"""The functions that most programs need."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from dask.utils import parse_bytes

from napari_invprob import devices, io
from napari_invprob.compute import threads as limit_threads
from napari_invprob.engine import report
from napari_invprob.engine.destination import inputs_in_use
from napari_invprob.engine.files import Task, with_implied
from napari_invprob.engine.memory import begin
from napari_invprob.engine.run import Run
from napari_invprob.engine.schedule import Resources
from napari_invprob.engine.sweep import Sweep, variants
from napari_invprob.errors import InputError
from napari_invprob.jobs.base import Job
from napari_invprob.jobs.compressive import CompressiveSensing
from napari_invprob.jobs.deconvolution import Deconvolution
from napari_invprob.jobs.localization import Localization
from napari_invprob.jobs.outputs import RESULT
from napari_invprob.jobs.recipe import Recipe
from napari_invprob.jobs.sim import SIM
from napari_invprob.jobs.sources import SourceFinding
from napari_invprob.jobs.tomography import Tomography
from napari_invprob.jobs.tomography.kinetics import Kinetics
from napari_invprob.points import Points
from napari_invprob.psf import Gaussian
from napari_invprob.psf.measurement import BeadSettings, measure_beads, psf_stack
from napari_invprob.stack import Stack
from napari_invprob.steps import finished

PathLike = str | os.PathLike[str]


def run(
    recipe: Recipe,
    data: Any,
    *,
    output: PathLike | None = None,
    outputs: Mapping[str, PathLike] | None = None,
    overwrite: bool = False,
    memory: float | str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    threads: int | None = None,
    device: str | None = None,
) -> Any:
    """Apply a recipe to a file, a `Stack` or an array, as the panel and the command line do.

    Args:
        recipe: What to do.
        data: A path, a `Stack` or an array.
        output: A file for the result. It is written as it is solved, so it may be larger than
            memory, and the same call goes on from where a run was stopped.
        outputs: Files for further outputs by their names, as in `{"residual": "misfit.tif"}`.
        overwrite: Whether to replace files that exist. One that the run reads is never replaced.
        memory: The budget that sizes tiles, in bytes or as in "2GB". It is up to half of all.
        workers: How many frames or tiles to solve at once.
        scheduler: The address of a Dask cluster to solve on.
        threads: How many threads to use. It is all by default.
        device: Where to solve, as in "cuda" or "torch:cpu".

    Returns:
        `Points` for localization, `Sources` for source finding, and else a `Stack`, which reads
        lazily from any `output`. Its `metadata` holds the `recipe` as TOML text, the `estimates`
        for each channel and the `findings`.

    >>> flat = np.full((16, 16), 1000)
    >>> recipe = invprob.Recipe(job={"name": "deconvolve", "psf": np.ones((3, 3))})
    >>> invprob.run(recipe, flat, output="sharp.tif").metadata["complete"]
    True
    """
    source = Path(data) if isinstance(data, str | os.PathLike) else _stack(data)
    resources = Resources(workers, scheduler, _bytes(memory), device)
    if device and not scheduler:
        with devices.device(device):
            recipe.job.check_device()
    if output is None:
        if outputs:
            raise InputError("Further outputs go with a file for the result. Give `output` too.")
        return _in_memory(recipe, _stack(source), threads, resources).result()
    paths = {name: Path(path) for name, path in {RESULT: output, **(outputs or {})}.items()}
    task = Task(recipe, source, with_implied(recipe.job, paths), resources, overwrite)
    with limit_threads(threads):
        finished(task.steps())
    assert task.run
    return task.run.result()


def compare(
    recipe: Recipe,
    data: Any,
    *,
    regularizers: Sequence[Any] = (),
    solvers: Sequence[Any] = (),
    methods: Sequence[Any] = (),
    strengths: Sequence[float] = (0.25, 0.5, 1, 2, 4),
    truth: Any = None,
    threads: int | None = None,
) -> list[dict[str, Any]]:
    """Apply a recipe with several regularizers, solvers or methods, and at several strengths.

    Args:
        recipe: What all results have in common.
        data: A path, a `Stack` or an array.
        regularizers: Those to compare, by name or with their settings.
        solvers: Those to pair with each regularizer.
        methods: Those to compare, for localization and source finding.
        strengths: The multiples of the automatic λ to try.
        truth: An image or a table to score each result against.
        threads: How many threads to use. It is all by default.

    Returns:
        The rows of the table that `invprob compare` writes. Each also has its `output`, which is
        `None` if it has an `error`.

    >>> recipe = invprob.Recipe(job={"name": "deconvolve", "psf": np.ones((3, 3))})
    >>> rows = invprob.compare(recipe, np.eye(16), regularizers=["tv", "hessian"], strengths=[1])
    >>> [(row["result"], row["output"].shape) for row in rows]
    [('tv', (16, 16)), ('hessian', (16, 16))]
    """
    if truth is not None and recipe.job.outputs[0].kind is Stack:
        truth = _stack(truth)
    elif isinstance(truth, str | os.PathLike):
        truth = io.read_points(truth)
    sweep = Sweep(_stack(data), variants(recipe, regularizers, solvers, methods), strengths, truth)
    with limit_threads(threads):
        for _ in sweep.steps():
            pass
    cells = sweep.cells()
    return [
        row | {"output": None if cell.error else sweep.result(column, index)}
        for row, (column, index, cell) in zip(report.table(sweep, cells), cells, strict=True)
    ]


def _stack(data: Any) -> Stack:
    if isinstance(data, str | os.PathLike):
        return io.read(data, lazy=True)
    return data if isinstance(data, Stack) else Stack(data)


def _bytes(size: float | str | None) -> float | None:
    try:
        return None if size is None else parse_bytes(size)
    except ValueError:
        raise InputError(f"`memory` takes bytes or a size such as '2GB', not {size!r}.") from None


def _in_memory(
    recipe: Recipe,
    stack: Stack,
    threads: int | None,
    resources: Resources | None = None,
    others: Sequence[str] = (),
) -> Run:
    inputs = inputs_in_use(stack, recipe)
    work = begin(stack, recipe, None, others, resources, watched=False)
    with limit_threads(threads):
        finished(work.steps())
    inputs.check_unchanged()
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
    beads: Any = (),
    bead_step: float | str | None = None,
    focal_shift: float | None = None,
    camera_maps: Any = (),
    frames: tuple[int, int] | None = None,
    crop: tuple[int, int, int, int] | None = None,
    strength: float = 1.0,
    lam: float | None = None,
    screen: bool = True,
    axes: str | None = None,
    threads: int | None = None,
) -> Points:
    """Find the molecules in a PALM, STORM or PAINT movie, as `invprob localize` does.

    Whatever is left out is measured from the movie, except the pixel size.

    Args:
        data: A path, a `Stack` or an array, whose frames run along T or Z.
        pixel_size: The size of a camera pixel in the sample, in nm, if the file does not state it.
        fwhm: The full width at half maximum of a molecule's image, in nm.
        psf: In place of `fwhm`, a model or a bead's image, as for `deconvolve`.
        method: "auto" fits neighbouring molecules together. "cel0", "l1" and "iht" work on a grid.
        offset: The camera's signal in the dark, in ADU.
        gain: The camera's signal for one photon, in ADU, with any EM gain.
        excess_noise: 2 for an EM camera, and 1 for any other.
        background_scale: The size of the finest detail that counts as background, in nm.
        beads: A stack through the focus of some beads, or a calibration of Picasso or SMAP. It
            adds `z [nm]`, which is positive away from the objective.
        bead_step: The distance between the planes of the beads, in nm.
        focal_shift: The depth in the sample over the distance that the objective moved.
        camera_maps: The offset, the variance in the dark and the gain of each pixel.
        frames: The first and the last frame to analyse, counted from 1.
        crop: The x, y, width and height of the area to analyse, in pixels.
        strength: A factor on the λ chosen from the data. More keeps fewer molecules.
        lam: A fixed λ, in place of the one chosen from the data.
        screen: Whether to find padding, bad pixels, cosmic rays and saturation first.
        axes: One letter of TZCYXS for each axis, in place of the file's own.
        threads: How many threads to use. It is all by default.

    Returns:
        A row for each molecule in each frame, with positions in nm.

    >>> y, x = np.mgrid[:24, :24]
    >>> spot = 400 * np.exp(-((x - 8) ** 2 + (y - 14) ** 2) / (2 * 1.3**2))
    >>> movie = np.random.default_rng(0).poisson(10 + spot, (3, 24, 24))
    >>> molecules = invprob.localize(movie, pixel_size=100, fwhm=300, gain=1, offset=0)
    >>> molecules["frame"].tolist(), round(float(molecules["x"].mean()), -1)
    ([1, 2, 3], 850.0)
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
        beads=beads,
        bead_step=bead_step,
        focal_shift=focal_shift,
        camera_maps=camera_maps,
        frames=frames,
        crop=crop,
    )
    recipe = Recipe(
        job=job, strength=strength, lam=lam, screen=screen, pixel_size=pixel_size, axes=axes
    )
    return run(recipe, data, threads=threads)


def find_sources(
    data: Any,
    *,
    maps: bool = False,
    strength: float = 1.0,
    lam: float | None = None,
    screen: bool = True,
    axes: str | None = None,
    threads: int | None = None,
    **settings: Any,
) -> Any:
    """Find and measure spots or stars, as `invprob sources` does.

    Args:
        data: A path, a `Stack` or an array. Each plane is taken by itself, unless `volume=True`.
        maps: Whether to give the foreground, the background and the residual too.
        strength: A factor on the λ chosen from the data. More keeps fewer sources.
        lam: A fixed λ, in place of the one chosen from the data.
        screen: Whether to find padding, bad pixels, cosmic rays and saturation first.
        axes: One letter of TZCYXS for each axis, in place of the file's own.
        threads: How many threads to use. It is all by default.
        **settings: The options of `invprob sources`, such as `sigmas=(1, 2, 5)` in pixels. An image
            may be an array or a path.

    Returns:
        `Sources`, with positions in pixels. With `maps`, a tuple of those and the three stacks.

    >>> y, x = np.mgrid[:48, :48]
    >>> spot = 400 * np.exp(-((x - 20) ** 2 + (y - 30) ** 2) / (2 * 1.5**2))
    >>> spots = invprob.find_sources(np.random.default_rng(0).poisson(50 + spot))
    >>> spots.positions.round().tolist()
    [[30.0, 20.0]]
    """
    recipe = Recipe(
        job=SourceFinding(**settings), strength=strength, lam=lam, screen=screen, axes=axes
    )
    names = ("foreground", "background", "residual") if maps else ()
    work = _in_memory(recipe, _stack(data), threads, others=names)
    return (work.result(), *map(work.result, names)) if maps else work.result()


def compressive(
    data: Any,
    mask: Any = "auto",
    *,
    transform: str = "fourier",
    origin: str = "centre",
    maps: Any = (),
    volume: bool = False,
    range: tuple[float, float] | None = None,
    threads: int | None = None,
    **pieces: Any,
) -> Stack:
    """Recover an image from undersampled k-space or noiselet coefficients, as
    `invprob compressive` does.

    Args:
        data: A path, a `Stack` or an array.
        mask: What was measured, as an array, a path or a pattern such as
            `{"name": "radial", "lines": 20}`. By default it is the file's, or all that is not zero.
        transform: "fourier" for k-space, or "noiselet" for a single-pixel camera.
        origin: Whether the frequency zero is at the "centre" or in the "corner".
        maps: The sensitivities of the coils, as an array or a path. By default they are estimated.
        volume: Whether Z is a direction of k-space, and does not count slices.
        range: The lowest and the highest value of the image, which is then real.
        threads: How many threads to use. It is all by default.
        **pieces: The keywords of `Recipe`, such as `regularizer="tv"`.

    Returns:
        The image. From k-space it is complex, unless it has a `range`.

    >>> square = np.pad(np.ones((8, 8)), 12)
    >>> mask = np.random.default_rng(0).random((32, 32)) < 0.5
    >>> mask[14:19, 14:19] = True
    >>> image = invprob.compressive(mask * DFT((32, 32))(square), mask, range=(0, 1))
    >>> bool(abs(image.data - square).max() < 0.05)
    True
    """
    job = CompressiveSensing(
        transform=transform, mask=mask, origin=origin, maps=maps, volume=volume
    )
    if range is not None:
        pieces["constraint"] = {"name": "box", "low": range[0], "high": range[1]}
    data = np.atleast_2d(data) if isinstance(data, np.ndarray) else data
    return run(Recipe(job=job, **pieces), data, threads=threads)


def tomography(data: Any, *, threads: int | None = None, **settings: Any) -> Stack:
    """Reconstruct slices from sinograms, as `invprob tomography` does.

    Args:
        data: A path, a `Stack` or an array, whose last axes are the angle and the bin.
        threads: How many threads to use. It is all by default.
        **settings: The options of `invprob tomography`, such as `angles` in degrees or `durations`
            in seconds, and the keywords of `Recipe`. An image may be an array or a path.

    Returns:
        A slice for each sinogram.

    >>> angles = np.arange(0, 180, 4)
    >>> sinogram = Projector((32, 32), angles, bins=32)(np.pad(np.ones((12, 12)), 10))
    >>> image = invprob.tomography(sinogram, angles=angles, size=32, solver="fbp")
    >>> round(float(image.data[12:20, 12:20].mean()), 1)
    1.0
    """
    return run(_recipe(Tomography, settings), data, threads=threads)


def parametric_maps(series: Any, **settings: Any) -> tuple[Stack, Stack]:
    """Patlak's or Logan's line in each voxel of a dynamic PET series, as `invprob kinetics` does.

    Args:
        series: A path or a `Stack` with a time axis, such as a result of `tomography`.
        **settings: The options of `invprob kinetics`: the `method`; an `input_function`, or
            `labels` that mark blood; the `start` of the fit; and any `durations`, in seconds.

    Returns:
        The maps of the slope and of the intercept. Time is in minutes in them.

    >>> frames = np.array([[[1, 0.02 * (minute + 0.5)]] for minute in range(6)])
    >>> series = Stack(frames, "TYX", frame_interval_s=60)
    >>> slope, _ = invprob.parametric_maps(series, labels=np.array([[1, 0]]))
    >>> round(float(slope.data[0, 1]), 4)
    0.02
    """
    return finished(Kinetics(**settings).maps(_stack(series)))


def sim(data: Any, psf: Any = "airy", *, threads: int | None = None, **settings: Any) -> Stack:
    """Reconstruct the raw frames of structured illumination, as `invprob sim` does.

    Args:
        data: A path, a `Stack` or an array, with the frames of one image along the axis before Y:
            all phases of the first direction, and then those of the next.
        psf: A model such as `Airy(na=1.4, wavelength=520)`, or the image of a bead. By default it
            follows from the optics that the file states.
        threads: How many threads to use. It is all by default.
        **settings: The options of `invprob sim`, such as `directions` and `steps`, and the keywords
            of `Recipe`, such as `pixel_size` in nm.

    Returns:
        An image with half the pixel size. Its `estimates` hold the stripes that were `found`.

    >>> phases = np.deg2rad([0, 120, 240])[:, None, None]
    >>> frames = np.ones((16, 1)) + 0.9 * np.cos(2 * np.pi * np.arange(16) / 4 + phases)
    >>> stripes = {"period": 320, "angles": [0], "phases": [0, 120, 240]}
    >>> psf = invprob.Airy(na=1.4, wavelength=520)
    >>> invprob.sim(frames, psf, pixel_size=80, lam=0.01, **stripes).shape
    (32, 32)
    """
    return run(_recipe(SIM, settings | {"psf": psf}), data, threads=threads)


def _recipe(job: type[Job], settings: dict[str, Any]) -> Recipe:
    """From the settings of a job and those of a recipe, side by side."""
    own = {name: settings.pop(name) for name in job.model_fields if name in settings}
    return Recipe(job=job(**own), **settings)


def measure_psf(beads: Any, psf: Any = "auto", **settings: Any) -> Stack:
    """Measure the PSF from an image of one bead or of many, as `invprob psf` does.

    Args:
        beads: A path, a `Stack` or an array.
        psf: The nominal microscope, such as `Widefield(na=1.4, wavelength=520)`. If its optics are
            known, a pupil is fitted to a stack; otherwise the PSF is the average of the beads.
        **settings: `bead_diameter`, `pixel_size` and `z_step` in nm, `axes` and `fit_pupil`.

    Returns:
        The PSF, for `deconvolve`. Its `estimates` hold the widths and any fitted `pupil`.

    >>> bead = np.outer(*[np.exp(-np.linspace(-6, 6, 25) ** 2 / 2)] * 2)
    >>> psf = invprob.measure_psf(bead, pixel_size=50)
    >>> round(psf.metadata["estimates"][0]["fwhm_nm"]["X"], -1)
    240.0
    """
    known = BeadSettings(psf=psf, **settings)
    field = known.calibrate(_stack(beads))
    return psf_stack(finished(measure_beads(field, known)), field)


def deconvolve(
    data: Any,
    psf: Any = "auto",
    *,
    boundary: str = "unknown",
    refine_psf: bool = True,
    across_time: bool = False,
    flats: Any = (),
    darks: Any = (),
    camera_maps: Any = (),
    noise: Any = "auto",
    regularizer: Any = "auto",
    constraint: Any = "auto",
    solver: Any = "auto",
    strength: float = 1.0,
    lam: float | None = None,
    screen: bool = True,
    pixel_size: float | str | None = None,
    z_step: float | str | None = None,
    axes: str | None = None,
    threads: int | None = None,
) -> Stack:
    """Undo the blur of a microscope in two or three dimensions, as `invprob deconvolve` does.

    Args:
        data: A path, a `Stack` or an array.
        psf: A model such as `Widefield(na=1.4, wavelength=542)`; or the image of a bead as an
            array, a `Stack` or a path; or a list of those, with one for each channel. By default
            it follows from the optics that the file states.
        boundary: "unknown" also estimates what lies just outside the image. "periodic" is faster,
            and rings at edges that are not dark.
        refine_psf: Whether to fit a model of the optics to a 3-D stack. The result's `estimates`
            then hold the new `psf`.
        across_time: Whether each frame of a time-lapse borrows light from its neighbours.
        flats: Images of an even specimen, as an array, a `Stack` or a path; or a list of those,
            with one for each channel.
        darks: Images without light, given in the same way.
        camera_maps: The offset, the variance in the dark and the gain of each pixel.
        noise: How the data scatter, as in "poisson". This and the next three are given as to a
            `Recipe`.
        regularizer: What a plausible image is like, as in "hessian", "tv" or "learned".
        constraint: Which values are allowed, as in "non-negative" or "none".
        solver: The method that finds the result, as in "admm" or "richardson-lucy".
        strength: A factor on the λ chosen from the data. More is smoother, and less is noisier.
        lam: A fixed λ, in place of the one chosen from the data.
        screen: Whether to find padding, bad pixels, cosmic rays and saturation first.
        pixel_size: The size of a pixel in the sample, in nm, in place of the file's own.
        z_step: The distance between planes, in nm, in place of the file's own.
        axes: One letter of TZCYXS for each axis, in place of the file's own.
        threads: How many threads to use. It is all by default.

    Returns:
        The sharper image, as float32 in the units of the data.

    >>> flat = np.full((16, 16), 1000)
    >>> result = invprob.deconvolve(flat, invprob.Gaussian(fwhm=200), pixel_size=80)
    >>> round(float(result.data.min())), round(float(result.data.max()))
    (1000, 1000)
    """
    recipe = Recipe(
        job=Deconvolution(
            psf=psf,
            boundary=boundary,
            refine_psf=refine_psf,
            across_time=across_time,
            flats=flats,
            darks=darks,
            camera_maps=camera_maps,
        ),
        noise=noise,
        regularizer=regularizer,
        constraint=constraint,
        solver=solver,
        strength=strength,
        lam=lam,
        screen=screen,
        pixel_size=pixel_size,
        z_step=z_step,
        axes=axes,
    )
    return run(recipe, data, threads=threads)
