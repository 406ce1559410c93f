"""Each setting is defined once. Forms, command-line options and recipes derive from that."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self, get_args, get_origin

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
)

from napari_invprob.errors import InputError
from napari_invprob.stack import Stack, micrometres_per


def setting(
    default: Any,
    title: str,
    help: str = "",
    *,
    unit: str = "",
    blank: str = "",
    advanced: bool = False,
    live: tuple[float, float] | None = None,
    axis: str = "",
    parts: tuple[str, ...] = (),
    **bounds: Any,
) -> Any:
    """Declare a setting of a class. It becomes a box in the panel, an option and a key of recipes.

    Args:
        default: Its value if none is given.
        title: Its label in the panel.
        help: Its tooltip, and its text in `--help`.
        unit: The unit that is shown beside it, as in "nm".
        blank: A word or two on what leaving it out means, as in "measured".
        advanced: Whether the panel keeps it under Advanced.
        live: The span of a slider for it, which the result follows.
        axis: An axis, as in "Z", without which the data have no use for it. The panel hides it.
        parts: The names of its values, if its option takes several words.
        **bounds: Limits on its value, as pydantic names them: `gt`, `ge`, `lt` and `le`.

    >>> class Dim(invprob.Part):
    ...     name = "dim"
    ...     factor: float = invprob.setting(0.5, "Factor", "The share of light left.", gt=0, le=1)
    ...     def operator(self, shape):
    ...         return Identity(shape, self.factor)
    >>> Dim().factor
    0.5
    """
    extra: dict[str, Any] = {"unit": unit, "blank": blank, "advanced": advanced, "live": live}
    extra |= {"axis": axis, "parts": parts}
    return Field(default, title=title, description=help, json_schema_extra=extra, **bounds)


def _nanometres(value: object) -> object:
    if not isinstance(value, str):
        return value
    match = re.fullmatch(r"\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*(\S*)\s*", value)
    factor = micrometres_per(match[2] or "nm") if match else None
    if match is None or factor is None:
        raise ValueError(f"{value!r} is not a length: write it as 65, 65nm or 0.065um")
    return round(float(match[1]) * factor * 1000, 9)


def several(value: Any) -> Any:
    """A tuple from one value, or from text with commas."""
    if isinstance(value, str):
        return tuple(part for part in value.split(",") if part.strip())
    return (value,) if isinstance(value, int | float | Path) else value


Length = Annotated[float, Field(gt=0), BeforeValidator(_nanometres)]
"""In nanometres, unless typed with a unit."""
Lengths = Annotated[tuple[Length, ...], BeforeValidator(several)]
"""One length, or one for each channel."""


@dataclass(frozen=True)
class Description:
    """What a form or an option needs to know of one field."""

    name: str
    title: str
    help: str
    unit: str
    blank: str
    advanced: bool
    live: tuple[float, float] | None
    default: Any
    annotation: Any
    axis: str = ""
    parts: tuple[str, ...] = ()

    @property
    def family(self) -> type[Choice] | None:
        kind = self.annotation
        return kind if isinstance(kind, type) and issubclass(kind, Choice) else None

    @property
    def is_switch(self) -> bool:
        """Whether it is on or off. A default of `None` leaves that to the job."""
        return self.annotation in (bool, bool | None)

    @property
    def words(self) -> tuple[str, ...]:
        """The allowed values, if the field is one of a few words."""
        return get_args(self.annotation) if get_origin(self.annotation) is Literal else ()


class Settings(BaseModel):
    """Frozen, validated settings. A bad value raises `InputError`."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, validate_default=True
    )

    blanks: ClassVar[Mapping[str, str]] = {}
    """What leaving out a setting of one of its options means here, by a path as in "psf.fwhm"."""

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(type(self)._complaint(error)) from None
        ignored = self.ignored()
        for field in (field for field in self.describe() if field.name in ignored):
            default = field.family.choose(field.default) if field.family else field.default
            if getattr(self, field.name) != default:
                choice = ignored[field.name]
                raise InputError(
                    f"The {choice.noun} {choice.name!r} takes no {field.name}. Leave it out."
                )

    def ignored(self) -> dict[str, Choice]:
        """The fields that do not apply, each with the choice that makes it so."""
        return {n: value for _, value in self if isinstance(value, Choice) for n in value.ignores}

    @classmethod
    def _complaint(cls, error: ValidationError) -> str:
        first = error.errors()[0]
        name = str(first["loc"][0]) if first["loc"] else ""
        if first["type"] == "extra_forbidden":
            known = ", ".join(cls.model_fields) or "none"
            owner = getattr(cls, "name", cls.__name__.lower())
            return f"{name!r} is not a setting of {owner!r}. Its settings are: {known}."
        cause = first.get("ctx", {}).get("error")
        if isinstance(cause, InputError):
            return str(cause)
        problem = cause or f"{first['msg'].lower()}, not {first['input']!r}"
        return f"Bad value for {name}: {problem}."

    @field_validator("*", mode="before")
    @classmethod
    def _choose(cls, value: Any, info: ValidationInfo) -> Any:
        kind = cls.model_fields[info.field_name or ""].annotation
        return kind.choose(value) if isinstance(kind, type) and issubclass(kind, Choice) else value

    @classmethod
    def describe(cls) -> Iterator[Description]:
        """The fields that users set."""
        for name, field in cls.model_fields.items():
            if isinstance(field.json_schema_extra, dict):
                extra: Any = field.json_schema_extra
                yield Description(
                    name,
                    field.title or name,
                    field.description or "",
                    default=field.default,
                    annotation=field.annotation,
                    **extra,
                )

    @classmethod
    def suggested(cls, stack: Stack) -> dict[str, Any]:
        """The values that the panel starts from for these data, where they are not the defaults."""
        return {}

    @classmethod
    def stated(cls, stack: Stack) -> dict[str, Any]:
        """The values that the data's file gives for settings that are left blank."""
        return {}

    def replace(self, **changes: Any) -> Self:
        return type(self)(**{**dict(self), **changes})

    def to_dict(self) -> dict[str, Any]:
        """Plain data that builds these settings again. Blank fields are left out."""
        ignored = self.ignored()
        return {n: _plain(v) for n, v in self if v not in (None, ()) and n not in ignored}


def _plain(value: Any) -> Any:
    if isinstance(value, Settings):
        return value.to_dict()
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return value.as_posix() if isinstance(value, Path) else value


class Choice(Settings):
    """One of a family of alternatives, such as a solver.

    The family's base class sets `noun` and an empty `options` table, and `register` fills it.
    """

    noun: ClassVar[str]
    options: ClassVar[dict[str, Any]]
    name: ClassVar[str]
    """What recipes and the command line call it."""
    label: ClassVar[str]
    """What the panel calls it; by default, its name."""
    revision: ClassVar[int] = 0
    """Rises whenever any family gains an option."""
    in_short_form: ClassVar[tuple[str, ...]] = ()
    """The settings that `spelled` reads, which so need no command-line option of their own."""
    ignores: ClassVar[tuple[str, ...]] = ()
    """The settings beside this choice that do not apply when it is made."""

    def __init_subclass__(cls, **config: Any) -> None:
        super().__init_subclass__(**config)
        if "name" in vars(cls) and "label" not in vars(cls):
            cls.label = cls.name

    @classmethod
    def register(cls, *options: type[Self]) -> None:
        cls.options.update({option.name: option for option in options})
        Choice.revision += 1

    @classmethod
    def alternatives(cls) -> dict[str, type[Self]]:
        """The options that are of this class: for the family's base class, all."""
        return {name: kind for name, kind in cls.options.items() if issubclass(kind, cls)}

    @classmethod
    def choose(cls, value: Any) -> Self:
        """An option from its name, from a mapping of its `name` and settings, or from itself."""
        if isinstance(value, cls):
            return value
        values = dict(value) if isinstance(value, Mapping) else cls.spelled(value)
        return cls.option(values.pop("name", None))(**values)

    @classmethod
    def spelled(cls, value: Any) -> dict[str, Any]:
        """The name and settings that a short form stands for. A family may know more than names."""
        return {"name": value}

    @classmethod
    def unnamed(
        cls, default: str, given: Collection[str], data: Callable[[], Stack | None] = lambda: None
    ) -> str:
        """The option that is meant if none is named, and only the settings `given` are. `data`
        opens the file, if there is one."""
        return default

    @classmethod
    def spellings(cls) -> str:
        """What `spelled` accepts, for help texts."""
        names = [name for name, option in cls.alternatives().items() if not option.in_short_form]
        return f"One of: {', '.join(names)}."

    @classmethod
    def option(cls, name: object) -> type[Self]:
        options = cls.alternatives()
        if isinstance(name, str) and name not in options:
            name = next((own for own in options if own.lower() == name.strip().lower()), name)
        if not isinstance(name, str) or name not in options:
            raise InputError(f"Unknown {cls.noun} {name!r}. Choose from: {', '.join(options)}.")
        return options[name]

    @classmethod
    def summary(cls) -> str:
        """The first paragraph of the docstring, which is written for users."""
        return " ".join((cls.__doc__ or "").split("\n\n")[0].split())

    def to_dict(self) -> dict[str, Any]:
        return {"name": self.name, **super().to_dict()}
