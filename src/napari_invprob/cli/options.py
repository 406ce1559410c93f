"""Command-line options, derived from settings. Nested settings share one flat set of flags."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import fields as dataclass_fields
from functools import partial, reduce
from pathlib import Path
from typing import Any

import click
from dask.utils import parse_bytes

from napari_invprob import io
from napari_invprob.cli import basics, sections
from napari_invprob.engine.schedule import Resources
from napari_invprob.errors import InputError
from napari_invprob.inputs.images import ImageSources
from napari_invprob.jobs.base import Job
from napari_invprob.jobs.components.regularizers import Regularizer
from napari_invprob.jobs.recipe import Acquisition
from napari_invprob.settings import Choice, Description, Settings

Decorator = Callable[[Callable[..., Any]], Any]

command = partial(click.command, cls=sections.Command)
PATH, as_json = basics.PATH, basics.as_json
overwrite = click.option("--overwrite", is_flag=True, help="Replace outputs that exist.")
threads = click.option(
    "--threads", type=click.IntRange(min=1), metavar="N", help="Threads to use. [default: all]"
)
_device = click.option(
    "--device", metavar="NAME", help="cpu, cuda, mps, or as in torch:cpu and cupy:1."
)


def _bytes(_: object, __: object, text: str | None) -> float | None:
    try:
        size = None if text is None else parse_bytes(text)
    except ValueError:
        size = 0
    if size is not None and size < 1e5:
        raise InputError(f"--memory takes a size with its unit, as in 2GB, not {text!r}.")
    return size


def resources(device: bool) -> Decorator:
    """--threads, --overwrite, and the fields of `Resources`."""
    count = click.IntRange(min=1)
    return together(
        click.option(
            "--workers", type=count, metavar="N", help="Frames or tiles to solve at once."
        ),
        click.option("--scheduler", metavar="ADDRESS", help="Solve on this Dask cluster."),
        click.option(
            "--memory",
            metavar="SIZE",
            callback=_bytes,
            help="The budget that sizes tiles, as in 2GB. [default: up to half of all]",
        ),
        *([_device] if device else []),
        threads,
        overwrite,
    )


def take_resources(given: dict[str, Any]) -> Resources:
    return Resources(
        **{field.name: given.pop(field.name, None) for field in dataclass_fields(Resources)}
    )


def together(*decorators: Decorator) -> Decorator:
    return lambda function: reduce(lambda inner, outer: outer(inner), decorators[::-1], function)


pixel_size = click.option(
    "--pixel-size",
    metavar="NM",
    callback=lambda _, __, text: Acquisition(pixel_size=text).pixel_size,
    help="For a table that is in pixels, or that is to be written in pixels.",
)


_range = click.option(
    "--range",
    cls=sections.Option,
    section="Constraint",
    nargs=2,
    metavar="LOW HIGH",
    help="Keep the result real, and between these values.",
)


def output(metavar: str, help: str) -> Decorator:
    return click.option("-o", "--output", type=PATH, required=True, metavar=metavar, help=help)


def items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _fields(model: type[Settings]) -> Iterator[Description]:
    """The fields of a model and of everything that can be chosen within it."""
    for field in model.describe():
        if field.name not in getattr(model, "in_short_form", ()):
            yield from _under(field)


def _under(field: Description, job: type[Job] | None = None) -> Iterator[Description]:
    """A field and those of its options; with a `job`, as far as that takes them."""
    if job and field.name == "job":
        yield from _fields(job)
    elif not (job and field.name in job.ignores):
        yield field
        for option in field.family.alternatives().values() if field.family else ():
            if not (job and issubclass(option, Regularizer)) or job.takes(option):
                yield from _fields(option)


def names_of(model: type[Settings]) -> set[str]:
    return {field.name for field in _fields(model)}


def settings_of(
    *models: type[Settings], job: type[Job] | None = None, without: Collection[str] = ()
) -> Decorator:
    """Give a command an option for each setting. One not typed arrives as `None` or ()."""
    tops = [top for model in models for top in model.describe()]
    owners: dict[str, tuple[Description, Description]] = {}
    for top in sorted(tops, key=lambda top: top.name == "job"):  # --tol is first of all a solver's.
        for field in _under(top, job):
            if field.name not in without:
                owners.setdefault(field.name, (top, field))

    ordered = sorted(owners.values(), key=lambda owned: tops.index(owned[0]))
    return together(*(_option(field, top, job) for top, field in ordered))


def _option(field: Description, top: Description, job: type[Job] | None) -> Decorator:
    help, metavar = field.help, "|".join(field.words) or field.unit.upper() or "VALUE"
    if field.family:
        help, metavar = f"{help} {field.family.spellings()}", "NAME"
    elif field.annotation in (ImageSources, Path | None):
        metavar = "FILE"
    elif field.unit.startswith("µ"):
        metavar = field.unit
    if top.family and field != top and not (job and top.name == "job"):
        takers = [
            n for n, kind in top.family.alternatives().items() if field.name in names_of(kind)
        ]
        if len(takers) <= 3:
            help = f"({', '.join(takers)}) {help}"
    default = field.blank if field.default in (None, ()) else field.default
    section = top.title if top.family else sections.GENERAL
    section = "Forward model" if top.name == "job" else section
    if field.is_switch:
        state = default if isinstance(default, str) else "on" if default else "off"
        return click.option(
            f"{_flag(field.name)}/{_flag('no_' + field.name)}",
            cls=sections.Option,
            section=section,
            default=None,
            help=f"{help} [default: {state}]",
        )
    option = click.option(
        _flag(field.name),
        cls=sections.Option,
        section=section,
        metavar=" ".join(field.parts) or metavar,
        nargs=len(field.parts) or 1,
        help=help if default == "" else f"{help} [default: {default}]",
        multiple=bool(field.family) or field.annotation == ImageSources,
    )
    return together(option, _range) if field.name == "constraint" else option


def files_in(given: Mapping[str, Any]) -> list[Path]:
    """What the options may name as files. Settings keep a list of numbers, and not its file."""
    values = (v for one in given.values() for v in (one if isinstance(one, tuple) else [one]))
    return [Path(value) for value in values if isinstance(value, str | Path)]


def build[S: Settings](
    model: type[S], typed: Mapping[str, Any], base: Settings | None = None, file: Path | None = None
) -> S:
    """The settings that the options spell, on top of `base`, for the data in `file`."""
    given = {
        name: value[0] if isinstance(value, tuple) and len(value) == 1 else value
        for name, value in typed.items()
        if value not in (None, ())
    }
    if limits := given.pop("range", None):
        if clash := {"low", "high"} & set(given) or {given.get("constraint", "box")} - {"box"}:
            raise InputError(f"--range sets the constraint, so leave out {clash.pop()!r}.")
        given |= {"constraint": "box", "low": limits[0], "high": limits[1]}
    used: set[str] = set()
    values = _filled(model, base.to_dict() if base else {}, given, used, file)
    if stray := sorted(set(given) - used):
        raise InputError(_misfit(model, values, stray[0]))
    return model(**values)


def _filled(
    model: type[Settings],
    values: dict[str, Any],
    given: Mapping[str, Any],
    used: set[str],
    file: Path | None,
) -> dict[str, Any]:
    skipped = set(getattr(model, "in_short_form", ()))
    for field in model.describe():
        if field.name in skipped:
            continue
        used.add(field.name)
        if field.family:
            current = values.get(field.name) or {
                "name": field.family.unnamed(
                    field.default, given, lambda: io.header(file) if file else None
                )
            }
            chosen = _chosen(field.family, field.name, current, given)
            option = field.family.option(chosen["name"])
            values[field.name] = _filled(option, chosen, given, used, file)
            skipped |= set(option.ignores)
        elif field.name in given:
            values[field.name] = given[field.name]
    return values


def _chosen(
    family: type[Choice], name: str, current: dict[str, Any], given: Mapping[str, Any]
) -> dict[str, Any]:
    """The named option; or else the current or first one that has all the settings typed."""
    if name in given:
        values = family.spelled(given[name])
    else:
        wanted = set(given) & set().union(*map(names_of, family.alternatives().values()))
        # Another job would make the rest of a recipe mean something else, so none is implied.
        names = [current["name"], *([] if issubclass(family, Job) else family.alternatives())]
        values = {
            "name": next((n for n in names if wanted <= names_of(family.option(n))), names[0])
        }
    option = family.option(values["name"])
    return {key: value for key, value in current.items() if key in option.model_fields} | values


def _misfit(model: type[Settings], values: Mapping[str, Any], name: str) -> str:
    """Which choice leaves no room for a setting."""
    families = [(f.name, f.family) for f in model.describe() if f.family and f.name in values]
    for key, family in reversed(families):
        if name in set().union(*map(names_of, family.alternatives().values())):
            option = family.option(values[key]["name"])
            if name in names_of(option):
                return _misfit(option, values[key], name)
            other = "" if issubclass(family, Job) else f", or choose another with {_flag(key)}"
            owner = f"the {family.noun} {option.name!r}"
            return f"{_flag(name)} does not go with {owner}. Leave it out{other}."
    owner = f"the job {values['job']['name']!r}" if "job" in values else "this sample"
    return f"{_flag(name)} does not go with {owner}. Leave it out."
