"""A magicgui form, derived from settings."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, LineEdit
from napari.components import ViewerModel

from napari_invprob.settings import Choice, Description, Settings
from napari_invprob.stack import AXES, Stack
from napari_invprob.widgets.chain import ChainEditor
from napari_invprob.widgets.controls import column
from napari_invprob.widgets.fields import control_for, set_state, state_of, text_of
from napari_invprob.widgets.origin_tags import FILE, MEASURED, TYPED, Tag, estimate, rounded

_NO_DATA = Stack(np.zeros((1, 1)))


class FormState(NamedTuple):
    """All that a form holds, also what is not valid or not on show."""

    values: dict[str, Any]
    defaults: dict[str, Any]
    from_file: dict[str, str]
    suggested: dict[type[Settings], dict[str, Any]]
    """For each option that was chosen, the controls that it has filled in, with their values."""


class Form[S: Settings]:
    """One control for each setting, in `controls` under a path such as "job.psf.na".

    Numbers are typed as text, so they take units and any precision; an empty box shows its
    default. Options of one family share the controls of the settings they have in common.
    """

    def __init__(
        self,
        model: type[S],
        viewer: ViewerModel,
        without: Collection[str] = (),
        on_choice: Callable[[], object] = lambda: None,
        on_live: Callable[[], object] = lambda: None,
    ) -> None:
        self._on_live = on_live
        self.model, self._viewer, self._without, self._on_choice = model, viewer, without, on_choice
        self.controls: dict[str, Any] = {}
        self.basic, self.advanced = column(), column()
        self.wide = column(labels=False)
        """Controls that leave no room for a label."""
        self.tags: dict[str, Tag] = {}
        self.marked: str | None = None
        """The path of the control that is marked as missing or wrong."""
        self._stack: Stack | None = None
        self._estimates: Mapping[str, Any] = {}
        self._axes = AXES
        self._defaults: dict[str, Any] = {}
        self._blank: dict[str, Any] = {}
        self._from_file: dict[str, str] = {}
        self._suggested: dict[type[Settings], dict[str, Any]] = {}
        self._described: dict[str, Description] = {}
        self._add(model, "", advanced=False, within=())
        self._refresh()

    def learn_options(self) -> None:
        """Take in those that were registered since the form was made, and drop any that went."""
        self._add(self.model, "", advanced=False, within=())
        for path, field in self._active(self.model):
            if field.family:
                names = dict.fromkeys([*self.controls[path].choices, *field.family.alternatives()])
                known = [name for name in names if name in field.family.options]
                self.offer(path, known, field.family, refresh=False)
        for control in self.controls.values():
            if isinstance(control, ChainEditor):
                control.reset_choices()
        self._chosen()

    def _fields(self, model: type[Settings], prefix: str) -> Iterator[tuple[str, Description]]:
        """An option that the model suggests takes the place of the default."""
        suggested = model.suggested(self._stack or _NO_DATA)
        for field in model.describe():
            if field.family and field.name in suggested:
                field = replace(field, default=suggested[field.name])
            if prefix + field.name not in self._without:
                yield prefix + field.name, field

    def _applying(self, model: type[Settings], prefix: str) -> Iterator[tuple[str, Description]]:
        """Less those that the choices before them ignore."""
        ignored: set[str] = set()
        for path, field in self._fields(model, prefix):
            if field.name not in ignored:
                yield path, field
                if field.family:
                    ignored |= set(field.family.option(self.controls[path].value).ignores)

    def _add(
        self, model: type[Settings], prefix: str, advanced: bool, within: tuple[type[Choice], ...]
    ) -> None:
        for path, field in self._fields(model, prefix):
            options = list(field.family.alternatives().values()) if field.family else []
            if field.family in within:
                options = [option for option in options if option is not model]  # No sum of sums.
            if path not in self.controls:
                part = self.advanced if advanced or field.advanced else self.basic
                self.controls[path] = self._control(field, options)
                wide = isinstance(self.controls[path], ChainEditor)
                (self.wide if wide else part).append(control := self.controls[path])
                self._blank[path], self._described[path] = state_of(control), field
                if isinstance(control, LineEdit):
                    self.tags[path] = Tag(control.native)
                    control.changed.connect(self._label_boxes)
            for option in options:
                assert field.family
                self._add(option, f"{path}.", advanced or field.advanced, (*within, field.family))

    def _control(self, field: Description, options: list[type[Choice]]) -> Any:
        control = control_for(field, options, self._viewer, lambda part: Form(part, self._viewer))
        if field.live:
            control.changed.connect(lambda: self._on_live())
        elif isinstance(control, ComboBox) and not field.is_switch:
            control.changed.connect(self._chosen)
        return control

    def _chosen(self) -> None:
        self._refresh()
        self._on_choice()

    def _active(self, model: type[Settings], prefix: str = "") -> Iterator[tuple[str, Description]]:
        for path, field in self._applying(model, prefix):
            yield path, field
            if field.family:
                yield from self._active(field.family.option(self.controls[path].value), f"{path}.")

    def _refresh(self) -> None:
        for path, field in self._active(self.model):
            # A control that options share follows their family, and their default until it is set.
            control, before = self.controls[path], self._defaults.get(path, field.default)
            if field.family and not set(control.choices) <= set(field.family.options):
                self.offer(path, list(field.family.options), field.family, refresh=False)
            if field.family and before != field.default and control.value == before:
                with control.changed.blocked():
                    control.value = field.default
            self._defaults[path] = field.default
        self._show(dict(self._active(self.model)))

    def _show(self, active: dict[str, Description]) -> None:
        for path, control in self.controls.items():
            field = active.get(path)
            typed = isinstance(control, LineEdit) and control.value
            control.visible = field is not None and bool(typed or field.axis in self._axes)
            if field is not None and not isinstance(control, ChainEditor):
                above = (own for at, own in active.items() if f"{path}.".startswith(f"{at}."))
                self._put(path, any(own.advanced for own in above))
            if field is not None:
                chosen = field.family.option(control.value).summary() if field.family else ""
                control.tooltip = f"<p>{field.help}</p><p>{chosen}</p>".removesuffix("<p></p>")
        for part in (self.basic, self.advanced):  # magicgui measures labels in the wrong font.
            own = [c for path in active if (c := self.controls[path]) in part]
            longest = max((len(c.label) for c in own if not isinstance(c, CheckBox)), default=0)
            style = f"QLabel {{ min-width: {min(max(round(7.8 * longest), 120), 172)}px }}"
            if style != part.native.styleSheet():
                part.native.setStyleSheet(style)
        self._label_boxes()

    def _put(self, path: str, advanced: bool) -> None:
        """Options that share a control may differ on where it belongs."""
        if advanced != self.is_advanced(path):
            old, new = (self.basic, self.advanced) if advanced else (self.advanced, self.basic)
            control, earlier = self.controls[path], list(self.controls)
            earlier = earlier[: earlier.index(path)]
            shown = not control.native.isHidden()
            old.remove(control)
            new.insert(sum(self.controls[at] in new for at in earlier), control)
            control.visible = shown

    def _models(self) -> Iterator[tuple[str, type[Settings]]]:
        """The form's own model and the options that are chosen, each with its prefix."""
        yield "", self.model
        for path, field in self._active(self.model):
            if field.family:
                yield f"{path}.", field.family.option(self.controls[path].value)

    def _label_boxes(self) -> None:
        """An empty box shows what will be used, and each box says where that comes from."""
        blanks = {
            at + path: text for at, own in self._models() for path, text in own.blanks.items()
        }
        stated = {
            prefix + name: value
            for prefix, model in self._models()
            for name, value in (model.stated(self._stack) if self._stack else {}).items()
        }
        for path, field in self._active(self.model):
            if path not in self.tags:
                continue
            hint = field.blank if field.default in (None, ()) else text_of(field.default)
            hint, origin = "needed" if path == self.marked else blanks.get(path, hint), ""
            if path in stated:
                hint, origin = rounded(stated[path]), FILE
            measured = estimate(path, self._estimates) if field.default in (None, ()) else None
            if measured and rounded(measured) not in (hint, *hint.split(", ")):
                hint, origin = rounded(measured), MEASURED
            if text := self.controls[path].value:
                origin = FILE if self._from_file.get(path) == text else TYPED
            self.controls[path].native.setPlaceholderText(hint)
            self.tags[path].say(origin)

    def adapt(self, stack: Stack | None, axes: str) -> None:
        """Fit the form to these data, and hide the empty boxes that need other `axes`. What an
        option suggests is filled in when that is first chosen for them."""
        self._stack, self._axes = stack, axes
        self._refresh()
        chosen = {model: prefix for prefix, model in self._models()}
        for model in self._suggested.keys() - chosen.keys():
            for path, value in self._suggested.pop(model).items():
                self._replace(path, value, self._blank[path])
        for model in chosen.keys() - self._suggested.keys() if stack else ():
            self._suggested[model] = filled = {}
            for name, value in model.suggested(stack or _NO_DATA).items():
                if not self._described[path := chosen[model] + name].family:
                    filled[path] = text_of(value) if path in self.tags else value
                    self._replace(path, self._blank[path], filled[path])
        self._from_file |= {p: v for own in self._suggested.values() for p, v in own.items()}
        self._label_boxes()

    def _replace(self, path: str, old: Any, new: Any) -> None:
        """Change a control, unless the user has."""
        control = self.controls[path]
        if control.value == getattr(old, "value", old):
            with control.changed.blocked():
                control.value = getattr(new, "value", new)

    def show_estimates(self, estimates: Mapping[str, Any]) -> None:
        if estimates != self._estimates:
            self._estimates = estimates
            self._label_boxes()

    def find(self, name: str, among: Collection[str] = ()) -> tuple[str, Description] | None:
        """The path and the description of a setting: of one `among` these paths if there is one,
        or else of one that applies now."""
        fields = [*self._active(self.model), *self._described.items()]
        named = (found for found in fields if found[1].name == name)
        return min(named, key=lambda found: found[0] not in among, default=None)

    def is_advanced(self, path: str) -> bool:
        return any(control is self.controls[path] for control in self.advanced)

    def mark(self, paths: Collection[str]) -> None:
        """Frame the first of these controls that applies; an empty box before any other."""
        active = dict(self._active(self.model))
        ranked = sorted((p for p in paths if p in active), key=lambda p: not self.is_empty(p))
        if self.marked:
            self.controls[self.marked].native.setStyleSheet("")
        self.marked = next(iter(ranked), None)
        if self.marked:
            frame = "QLineEdit, QComboBox { border: 1px solid #e15759 }"
            self.controls[self.marked].native.setStyleSheet(frame)
        self._label_boxes()

    def is_empty(self, path: str) -> bool:
        return path in self.tags and not self.controls[path].value.strip()

    def state(self) -> FormState:
        values = {path: state_of(control) for path, control in self.controls.items()}
        return FormState(values, dict(self._defaults), dict(self._from_file), dict(self._suggested))

    def restore(self, state: FormState) -> None:
        for path, control in self.controls.items():
            if (wanted := state.values.get(path, self._blank[path])) != state_of(control):
                with control.changed.blocked():
                    set_state(control, wanted)
        self._defaults, self._from_file = dict(state.defaults), dict(state.from_file)
        self._suggested, self._stack = dict(state.suggested), None
        self._refresh()

    def clear(self) -> None:
        self.restore(FormState({}, {}, {}, {}))

    def choose(self, path: str, name: str) -> None:
        """Pick an option, as if it had been so from the start."""
        with self.controls[path].changed.blocked():
            self.controls[path].value = name
        self._refresh()

    def offer(
        self, path: str, names: Collection[str], family: type[Choice], refresh: bool = True
    ) -> None:
        """Narrow a choice down. If the present one is not among `names`, the first is taken."""
        box = self.controls[path]
        if list(names) != list(box.choices):
            before = box.value
            with box.changed.blocked():
                box.choices = []
                box.choices = [(family.option(name).label, name) for name in names]
                if before in names:
                    box.value = before
            if refresh:
                self._refresh()

    def value(self, **extra: Any) -> S:
        return self.model(**self._values(self.model, "", typed=True), **extra)

    def skeleton(self) -> dict[str, Any]:
        """The choices alone, which are valid whatever has been typed."""
        return self._values(self.model, "", typed=False)

    def _values(self, model: type[Settings], prefix: str, typed: bool) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for path, field in self._applying(model, prefix):
            control = self.controls[path]
            if field.family:
                option = field.family.option(control.value)
                values[field.name] = {"name": option.name} | self._values(option, f"{path}.", typed)
            elif isinstance(control, ChainEditor) and not typed:
                values[field.name] = [form.model.name for form in control.forms]
            elif field.live:
                values[field.name] = round(control.value, 6)
            elif field.words or field.is_switch or (typed and path not in self.tags):
                values[field.name] = control.value
            elif typed and control.value.strip():
                values[field.name] = control.value.strip()
        return values

    def load(
        self, settings: Settings, only: Collection[str] | None = None, from_file: bool = False
    ) -> None:
        """Show `settings`, or `only` those top-level ones."""
        for path, field in self._fields(type(settings), ""):
            if only is None or path in only:
                self._load(path, field, getattr(settings, path))
        self._from_file = {path: self.controls[path].value for path in self.tags if from_file}
        self._suggested |= {
            model: {}
            for prefix, model in self._models()
            if not only or prefix.split(".")[0] in only
        }
        self._chosen()

    def _load(self, path: str, field: Description, value: Any) -> None:
        control = self.controls[path]
        if field.family and value.name not in control.choices:
            self.offer(path, list(field.family.options), field.family, refresh=False)
        self._defaults[path] = field.default
        with control.changed.blocked():
            if isinstance(control, LineEdit):
                control.value = "" if value == field.default else text_of(value)
            else:
                if field.live:
                    control.min = min(control.min, value)
                control.value = value.name if field.family else value
        for inner, described in self._fields(type(value), f"{path}.") if field.family else ():
            self._load(inner, described, getattr(value, described.name))
