"""The recipe: everything that decides a result, apart from the data."""

import os
import tomllib
from collections.abc import Callable, Mapping
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import tomli_w
from pydantic import BeforeValidator, Field

from napari_invprob import io
from napari_invprob.costs import Cost
from napari_invprob.devices import device
from napari_invprob.errors import InputError
from napari_invprob.estimation.noise import NoiseLevel
from napari_invprob.io.files import check_output, read_text, write_text
from napari_invprob.jobs.base import Job
from napari_invprob.jobs.components import Components
from napari_invprob.jobs.components.constraints import AutoConstraint, Constraint
from napari_invprob.jobs.components.noise_models import AutoNoise, NoiseModel, PoissonNoise
from napari_invprob.jobs.components.regularizers import AutoRegularizer, Regularizer, Scales
from napari_invprob.jobs.imaging.channel import Channel
from napari_invprob.jobs.imaging.job import ImageJob
from napari_invprob.jobs.imaging.models import HeldOutModel
from napari_invprob.jobs.imaging.problem import Problem
from napari_invprob.jobs.lengths import check_lengths
from napari_invprob.settings import Choice, Length, Settings, setting, several
from napari_invprob.stack import Stack, assumed_axes

VERSION = 2
DEEPEST = 16
NAME = "{name}"


def _numbers(value: Any) -> Any:
    values = several(value)
    return values[0] if isinstance(values, list | tuple) and len(values) == 1 else values


_Amount = Annotated[float, Field(ge=0)]
PerChannel = Annotated[
    _Amount | Annotated[tuple[_Amount, ...], Field(min_length=2)], BeforeValidator(_numbers)
]
"""One number for all channels, or one for each."""


def _for_each_channel(name: str) -> Any:
    """The setting of this name among the components, for one value or several."""
    one = next(field for field in Components.describe() if field.name == name)
    help = f"{one.help} Give one value, or one for each channel, as in 0.5,4."
    return setting(one.default, one.title, help, blank=one.blank, advanced=one.advanced)


class Acquisition(Settings):
    """The instrument, and whatever the file's own metadata gets wrong."""

    job: Job = setting("deconvolve", "Task", "What is to be done with the data.")
    pixel_size: Length | None = setting(
        None, "Pixel size", "Size of a pixel in the sample.", unit="nm", blank="from the image"
    )
    z_step: Length | None = setting(
        None, "Z step", "Distance between planes.", unit="nm", blank="from the image", axis="Z"
    )
    axes: str | None = setting(
        None,
        "Axes",
        "One letter of TZCYXS for each axis, as in TYX for a time series.",
        blank="from the image",
        advanced=True,
    )

    @classmethod
    def stated(cls, stack: Stack) -> dict[str, Any]:
        sizes, names = stack.pixel_size_um, {"pixel_size": "X", "z_step": "Z"}
        lengths = {name: 1000.0 * sizes[axis] for name, axis in names.items() if axis in sizes}
        return lengths if stack.assumed else lengths | {"axes": stack.axes}

    def calibrate(self, stack: Stack) -> Stack:
        return stack.replace(axes=self.axes or stack.axes).calibrated(self.pixel_size, self.z_step)


class Recipe(Components, Acquisition):
    """The forward model, noise model, regularizer, constraint and solver of a reconstruction.

    Each component is given by name, as a mapping of its `name` and settings, or as an object.

    >>> recipe = Recipe(regularizer="tv", solver={"name": "admm", "iterations": 50})
    >>> Recipe.from_toml(recipe.to_toml()) == recipe
    True
    """

    strength: PerChannel = _for_each_channel("strength")  # type: ignore[assignment]
    lam: PerChannel | None = _for_each_channel("lam")  # type: ignore[assignment]
    calibration: str | None = Field(None, repr=False)
    """What another run has measured, to be used in place of what these data would give."""

    def for_channel(self, channel: int) -> Recipe:
        """With the one strength and λ of a channel."""
        own = {"strength": self.strength, "lam": self.lam}
        own = {name: values[channel] for name, values in own.items() if isinstance(values, tuple)}
        return self.model_copy(update=own) if own else self

    def for_input(self, name: str) -> Recipe:
        """With an input's name in place of "{name}" in the paths of files."""
        if not any(NAME in str(file) for file in self.files()):
            return self
        return _with_paths(self, lambda file: Path(str(file).replace(NAME, name)))

    def calibrate(self, stack: Stack) -> Stack:
        if stack.is_complex and not self.job.takes_complex:
            raise InputError(
                f"{stack.name} holds complex values; real numbers are needed. If it is k-space, use"
                " compressive sensing."
            )
        check_lengths(self, stack, self.job.optical)
        named = bool(self.axes or "Z" in stack.pixel_size_um) or stack.axes != assumed_axes(
            len(stack.shape)
        )
        return self.job.arranged(super().calibrate(stack), named)

    def reading(self) -> tuple[object, ...]:
        """The settings besides the job that decide how the data are read."""
        return self.pixel_size, self.z_step, self.axes, self.screen

    def resolved(self) -> Recipe:
        """With each automatic component replaced by the best one that the solver accepts.

        The noise model stays automatic if the solver takes both kinds. So does the regularizer,
        where held-out data can choose it.
        """
        return _remembered(self, Choice.revision) if isinstance(self.job, ImageJob) else self

    def _resolved(self) -> Recipe:
        assert isinstance(self.job, ImageJob)
        if not self.job.takes(type(self.regularizer)):
            task = "deconvolution" if self.regularizer.trained else "tomography"
            raise InputError(f"The regularizer {self.regularizer} is for {task}. Try tv.")
        if self.regularizer.trained and self.solver.name != "auto":
            raise InputError("The regularizer 'learned' is its own solver. Use --solver auto.")
        if self.regularizer.trained and self.noise.robust:
            raise InputError(
                "The regularizer 'learned' takes Gaussian or Poisson noise. Use --noise auto."
            )
        regularizers, constraints, noises = [self.regularizer], [self.constraint], [self.noise]
        if isinstance(self.regularizer, AutoRegularizer):
            regularizers = [Regularizer.choose(name) for name in self.job.regularizers]
        if isinstance(self.constraint, AutoConstraint):
            constraints = [Constraint.choose(name) for name in self.job.constraints]
        if isinstance(self.noise, AutoNoise):
            offset = self.noise.offset or 0.0
            noises = [
                NoiseModel.choose({"name": name, "offset": offset}) for name in self.job.noises
            ]
        objections: dict[str, None] = {}
        for regularizer, constraint in product(regularizers, constraints):
            fitting = []
            for noise in noises:
                toy = _toy(self.job, type(noise), regularizer, constraint)
                if objection := self.solver.objection(toy):
                    objections[objection] = None
                else:
                    fitting.append(noise)
            if fitting:
                noise = self.noise if fitting == noises else fitting[0]
                if self.solver.name == "auto" and isinstance(self.job.toy_model(), HeldOutModel):
                    regularizer = self.regularizer
                return self.replace(regularizer=regularizer, constraint=constraint, noise=noise)
        raise InputError(
            f"The solver {self.solver.name!r} does not fit this recipe: it"
            f" {', and '.join(objections)}. Change those settings or the solver."
        )

    @property
    def gives_complex(self) -> bool:
        return isinstance(self.job, ImageJob) and self.job.gives_complex(self.resolved())

    @property
    def usual_suffix(self) -> str:
        """That of the usual format among those that hold the result whole."""
        image = self.job.outputs[0].kind is Stack
        return ".npy" if self.gives_complex else ".tif" if image else ".csv"

    def regularizers(self) -> list[str]:
        """The names of those that the job takes."""
        return [name for name, kind in Regularizer.options.items() if self.job.takes(kind)]

    def accepts(self, solver: str) -> bool:
        try:
            self.replace(solver=solver).resolved()
        except InputError:
            return False
        return True

    def to_toml(self) -> str:
        """The text of a recipe file."""
        return tomli_w.dumps({"version": VERSION, **self.to_dict()})

    @classmethod
    def from_toml(cls, text: str) -> Recipe:
        """From the text of a recipe file, of this version or an earlier one."""
        try:
            values = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"The recipe is not valid TOML: {error}.") from None
        version = values.pop("version", None)
        if type(version) is not int or version < 1:
            raise InputError(f"The recipe has no version. Start it with: version = {VERSION}")
        if version > VERSION:
            raise InputError(
                f"The recipe has version {version}, and this release reads up to {VERSION}."
                " Upgrade napari-invprob."
            )
        if _depth(values) > DEEPEST:
            raise InputError(f"The recipe is nested more than {DEEPEST} deep. Save it again.")
        return cls(**(_upgraded(values) if version == 1 else values))

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write TOML. Files in its folder or below are named relative to it."""
        path = Path(path)
        check_output(path, overwrite)
        folder = path.absolute().parent

        def shortened(file: Path) -> Path:
            file = file.absolute()
            return file.relative_to(folder) if file.is_relative_to(folder) else file

        write_text(path, _with_paths(self, shortened).to_toml())

    @classmethod
    def load(cls, path: str | os.PathLike[str], locked: bool = False) -> Recipe:
        """From a TOML file, or from the result that a recipe made. If `locked`, it applies that
        result's calibration to other data, and does not measure them afresh."""
        path, metadata = Path(path), {}
        if path.name.lower().endswith(io.SUFFIXES + io.TABLE_SUFFIXES):
            result = io.read_points(path) if io.is_table(path) else io.read(path, lazy=True)
            if not (text := (metadata := dict(result.metadata)).get("recipe", "")):
                raise InputError(f"{path} holds no recipe. Give a .toml file or a result.")
        else:
            text = read_text(path, fallback="cp1252")
        try:
            recipe = cls.from_toml(text).anchored(path.parent)
            return recipe.locked_to(metadata) if locked else recipe
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def locked_to(self, metadata: Mapping[str, Any]) -> Recipe:
        """With the calibration in a result's metadata, unless it has one already."""
        if not (calibration := self.calibration or metadata.get("calibration")):
            raise InputError(
                "There is no calibration to lock. A finished result of all channels holds one,"
                " unless release 0.2.0 or an earlier one made it. Run one file again, and give its"
                " result."
            )
        return self.replace(calibration=calibration)

    def files(self) -> list[Path]:
        """Those that it names."""
        return paths_in(self)

    def anchored(self, folder: Path = Path()) -> Recipe:
        """With the files that it names as absolute paths, the relative ones from `folder`."""
        return _with_paths(self, lambda file: (folder / file).absolute())


def paths_in(value: object) -> list[Path]:
    """The files that some settings name, however deep."""
    if isinstance(value, Settings):
        value = tuple(field for _, field in value)
    if isinstance(value, tuple):
        return [path for item in value for path in paths_in(item)]
    return [value] if isinstance(value, Path) else []


def _upgraded(values: dict[str, Any]) -> dict[str, Any]:
    """The values that keep the meaning of a recipe of version 1."""
    job = values.get("job", "deconvolve")
    job = dict(job) if isinstance(job, dict) else {"name": job}
    return values | {"job": Job.option(job.get("name")).upgraded(job)}


def _depth(value: Any) -> int:
    level, depth = [value], 0
    while level := [
        v
        for x in level
        if isinstance(x, dict | list)
        for v in (x.values() if isinstance(x, dict) else x)
    ]:
        depth += 1
    return depth


def _with_paths(value: Any, change: Callable[[Path], Path]) -> Any:
    if isinstance(value, Settings):
        return value.replace(**{name: _with_paths(field, change) for name, field in value})
    if isinstance(value, tuple):
        return tuple(_with_paths(item, change) for item in value)
    return change(value) if isinstance(value, Path) else value


@lru_cache(maxsize=8)
def _remembered(recipe: Recipe, revision: int) -> Recipe:
    """Each move of the slider asks several times. A new option may change the answer."""
    return recipe._resolved()


@lru_cache(maxsize=64)
def _toy(
    job: ImageJob, noise: type[NoiseModel], regularizer: Regularizer, constraint: Constraint
) -> Cost:
    poisson = noise is PoissonNoise
    if poisson and "poisson" not in job.noises:
        raise InputError(f"{job.label} takes Gaussian noise. Use --noise auto.")
    model = job.toy_model()
    channel = Channel(NoiseLevel(1.0, float(poisson)), Scales(1.0, 1.0, 1.0), robust=noise.robust)
    data = np.ones(model.operator.out_shape, np.float32)
    data = np.where(model.sampled(), data, np.float32(np.nan))
    with device("cpu"):
        return Problem(data, channel, regularizer, constraint, model).objective(1.0)
