"""Command-line options, derived from settings. Nested settings share one flat set of flags."""

from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import click

from napari_invprob.errors import InputError
from napari_invprob.settings import Choice, Description, Settings

S = TypeVar("S", bound=Settings)
Decorator = Callable[[Callable[..., Any]], Any]

PATH = click.Path(path_type=Path, readable=False)
overwrite = click.option("--overwrite", is_flag=True, help="Replace outputs that exist.")
threads = click.option(
    "--threads", type=click.IntRange(min=1), metavar="N", help="Threads to use. [default: all]"
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def output(metavar: str, help: str) -> Decorator:
    return click.option("-o", "--output", type=PATH, required=True, metavar=metavar, help=help)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _fields(model: type[Settings]) -> Iterator[Description]:
    """The fields of a model and of everything that can be chosen within it."""
    for field in model.describe():
        if field.name not in getattr(model, "in_short_form", ()):
            yield field
            for option in field.family.options.values() if field.family else ():
                yield from _fields(option)


def _names(model: type[Settings]) -> set[str]:
    return {field.name for field in _fields(model)}


def settings_of(model: type[Settings], without: Collection[str] = ()) -> Decorator:
    """Give a command an option for each setting. One not typed arrives as `None` or ()."""
    fields: dict[str, Description] = {}
    for field in _fields(model):
        if field.name not in without:
            fields.setdefault(field.name, field)

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for field in reversed(fields.values()):
            help, metavar = field.help, "|".join(field.words) or field.unit.upper() or "VALUE"
            if field.family:
                help, metavar = f"{help} {field.family.spellings()}", "NAME"
            default = field.blank if field.default in (None, ()) else field.default
            help += "" if default == "" else f" [default: {default}]"
            metavar = field.unit if field.unit.startswith("µ") else metavar
            option = click.option(
                _flag(field.name), metavar=metavar, help=help, multiple=bool(field.family)
            )
            command = option(command)
        return command

    return decorate


def build(model: type[S], typed: Mapping[str, Any], base: Settings | None = None) -> S:
    """The settings that the options spell, on top of `base`."""
    given = {
        name: value[0] if isinstance(value, tuple) and len(value) == 1 else value
        for name, value in typed.items()
        if value not in (None, ())
    }
    return model(**_filled(model, base.to_dict() if base else {}, given))


def _filled(
    model: type[Settings], values: dict[str, Any], given: Mapping[str, Any]
) -> dict[str, Any]:
    for field in model.describe():
        if field.name in getattr(model, "in_short_form", ()):
            continue
        if field.family:
            current = values.get(field.name) or {"name": field.default}
            values[field.name] = _chosen(field.family, field.name, current, given)
        elif field.name in given:
            values[field.name] = given[field.name]
    return values


def _chosen(
    family: type[Choice], name: str, current: dict[str, Any], given: Mapping[str, Any]
) -> dict[str, Any]:
    """The named option; or else the current or first one that has all the settings typed."""
    wanted = set(given) & set().union(*map(_names, family.options.values()))
    if name in given:
        values = family.spelled(given[name])
    else:
        names = [current["name"], *family.options]
        values = {"name": next((n for n in names if wanted <= _names(family.option(n))), names[0])}
    option = family.option(values["name"])
    if stray := sorted(wanted - _names(option)):
        raise InputError(
            f"{_flag(stray[0])} does not go with the {family.noun} {option.name!r}. Leave it out,"
            f" or choose another with {_flag(name)}."
        )
    kept = {key: value for key, value in current.items() if key in option.model_fields}
    return _filled(option, kept | values, given)
