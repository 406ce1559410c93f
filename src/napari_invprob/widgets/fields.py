"""The control for one setting, and the state that it holds."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from magicgui.widgets import CheckBox, ComboBox, FloatSlider, LineEdit
from napari.components import ViewerModel

from napari_invprob.inputs.images import ImageSources
from napari_invprob.jobs.assembled.custom import PartList
from napari_invprob.settings import Choice, Description
from napari_invprob.widgets.chain import ChainEditor
from napari_invprob.widgets.controls import ImagePicker, narrow


def control_for(
    field: Description,
    options: Sequence[type[Choice]],
    viewer: ViewerModel,
    make_form: Callable[[Any], Any],
) -> Any:
    """`options` are those of a choice, and `make_form` gives the form of an operator in a chain."""
    label = f"{field.title} ({field.unit})" if field.unit else field.title
    label = label.replace(") (", ", ")
    if field.annotation == ImageSources:
        return ImagePicker(viewer, label=label)
    if field.annotation == PartList:
        return ChainEditor(make_form, label="")
    if field.annotation is bool:
        return CheckBox(value=field.default, text=label)
    if field.is_switch:
        states = [(field.blank or "automatic", None), ("yes", True), ("no", False)]
        return narrow(ComboBox(choices=states, value=field.default, label=label))
    if field.live:
        low, high = field.live
        return FloatSlider(value=field.default, min=low, max=high, step=0.01, label=label)
    if not options and not field.words:
        return LineEdit(label=label)
    choices: list[Any] = [(option.label, option.name) for option in options]
    return narrow(ComboBox(choices=choices or field.words, value=field.default, label=label))


class _Pick(NamedTuple):
    """The value of a drop-down list, which may not be among its entries later on."""

    value: Any
    label: str


def state_of(control: Any) -> Any:
    if isinstance(control, ImagePicker | ChainEditor):
        return control.state
    if isinstance(control, ComboBox):
        return _Pick(control.value, control.current_choice)
    return control.value


def set_state(control: Any, state: Any) -> None:
    if isinstance(control, ImagePicker | ChainEditor):
        control.state = state
    elif isinstance(state, _Pick):
        if state.value not in control.choices:
            control.set_choice(state.label, state.value)
        control.value = state.value
    else:
        control.value = state


def text_of(value: Any) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(text_of, value))
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)
