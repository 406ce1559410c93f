"""The calibration of one run, locked for other files from the same instrument.

Each file is still measured, but only to tell whether the locked calibration suits it.
"""

import base64
import re
from collections.abc import Mapping
from functools import lru_cache
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import platformdirs

from napari_invprob.engine import stored
from napari_invprob.errors import InputError, report, warn
from napari_invprob.io import plain
from napari_invprob.jobs.base import Calibration, apart
from napari_invprob.jobs.recipe import NAME, Recipe
from napari_invprob.jobs.sampler import Sampler
from napari_invprob.stack import Stack
from napari_invprob.steps import Steps, recorded

VERSION = 1
_SAME = 1.03  # The ratio up to which two stated sizes count as one.


class Lock(NamedTuple):
    settings: Mapping[str, Any]
    """Those of the recipe on which the calibration depends."""
    stated: list[dict[str, float | None]]
    """What the file says of each channel's optics."""
    channels: list[tuple[str, Mapping[str, Any]]]
    """For each channel, the name of its calibration's class, and that calibration's `lock`."""


def text_of(recipe: Recipe, stack: Stack, calibrations: Mapping[int, Calibration]) -> str | None:
    """A lock as text for a result's metadata, unless an extension's is not plain data."""
    channels = [(type(one).__name__, one.lock()) for _, one in sorted(calibrations.items())]
    lock = _settings(recipe), [_stated(stack, k) for k in range(len(channels))], channels
    try:
        return base64.b64encode(plain.packed((VERSION, *lock), stored.named)).decode()
    except TypeError:
        return None


@lru_cache(maxsize=4)
def _read(text: str) -> Lock:
    try:
        version, *fields = plain.read(BytesIO(base64.b64decode(text)), stored.maker)
        if version <= VERSION:
            return Lock(*fields)
    except Exception:  # A damaged archive can raise almost anything.
        pass
    raise InputError(
        "The locked calibration is damaged, or from a later release. Lock another result."
    )


def _settings(recipe: Recipe) -> dict[str, Any]:
    job = recipe.anchored().job
    components = {"job": job.name, "noise": recipe.noise, "regularizer": recipe.regularizer}
    own = {name: getattr(job, name) for name in job.lockable}
    return components | own | ({} if recipe.lam is None else {"lam": True})


def _stated(stack: Stack, channel: int) -> dict[str, float | None]:
    sizes, optics = stack.pixel_size_um, stack.optics_of(channel)
    lengths = {"the pixel size": sizes.get("X"), "the Z step": sizes.get("Z")}
    return lengths | {"the NA": optics.na, "the wavelength": optics.wavelength_nm}


def check(recipe: Recipe, stack: Stack, channels: int) -> None:
    """Refuse a lock that cannot apply, or that would overrule a setting in silence."""
    lock, now = _read(recipe.calibration), _settings(recipe)
    if changed := [name for name, value in lock.settings.items() if now.get(name) != value]:
        flag = changed[0].replace("_", "-")
        raise InputError(
            f"The calibration is locked, and was made with another --{flag}."
            " Leave that as it was, or do not lock the calibration."
        )
    if len(lock.channels) != channels:
        raise InputError(
            f"The locked calibration is for {len(lock.channels)} channel(s), and {stack.name} has"
            f" {channels}. Lock the result of a file with the same channels."
        )


def calibrate(sampler: Sampler, recipe: Recipe) -> Steps[Calibration]:
    """The locked calibration of the sampler's channel, for a recipe of that channel."""
    whole, channel = _read(recipe.calibration), sampler.channel
    kind, lock = whole.channels[channel]
    job, searchless = recipe.job.under(lock), recipe.replace(lam=1.0)
    try:
        own, found = yield from recorded(job.calibrate(sampler, searchless))
    except InputError:  # These data are too faint to measure, which a lock is there for.
        job = job.replace(**lock.get("settings", {}))
        own, found = yield from recorded(job.calibrate(sampler, searchless))
    if type(own).__name__ != kind:
        raise InputError(
            f"The locked calibration does not fit {sampler.stack.channel_label(channel)}: only one"
            " of the two is transmitted light. Lock the result of a file with the same channels."
        )
    for finding in found:  # The others tell of what was measured, and is not used.
        if finding.severity == "warning" and finding.code != "psf-narrowed":
            report(finding)
    locked, stated = own.locked(lock), _stated(sampler.stack, channel)
    differences = [
        *(one for k, v in whole.stated[channel].items() for one in apart(k, stated[k], v, _SAME)),
        *own.differences(locked, sampler),
    ]
    if differences:
        warn(
            f"The locked calibration does not suit these data: {', and '.join(differences)}.",
            "If they were recorded with other settings, give them a calibration of their own.",
            code="lock-unsuited",
        )
    return locked


def _folder() -> Path:
    return platformdirs.user_config_path("napari-invprob") / "microscopes"


def microscopes() -> dict[str, Path]:
    """The recipes with a locked calibration that the user keeps, by their names."""
    return {file.stem: file for file in sorted(_folder().glob("*.toml"))}


def keep(recipe: Recipe, name: str, overwrite: bool = False) -> Path:
    """Keep a locked recipe under a name. A mask that belongs to one file is left out."""
    if not re.fullmatch(r"\w[\w .+-]*", name):
        raise InputError(f"{name!r} cannot be a name. Use letters, digits, spaces and hyphens.")
    if shared_mask(recipe):
        recipe = recipe.replace(job=recipe.job.replace(**{recipe.job.per_file: ()}))
    recipe.save(path := _folder() / f"{name}.toml", overwrite)
    return path


def shared_mask(recipe: Recipe) -> bool:
    """Whether an image that belongs to one input would serve any."""
    job = recipe.job
    images = getattr(job, job.per_file) if job.per_file else ()
    return any(not (isinstance(one, Path) and NAME in str(one)) for one in images)
