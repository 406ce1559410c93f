"""The list of operators of a custom forward model."""

from collections.abc import Callable, Sequence
from typing import Any

from magicgui.widgets import ComboBox, Container, Label, Select
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QAbstractItemView

from napari_invprob.arrays import Shape
from napari_invprob.errors import InputError
from napari_invprob.jobs.assembled import Custom, Part
from napari_invprob.jobs.assembled.custom import built
from napari_invprob.stack import Stack
from napari_invprob.widgets.controls import button, narrow, row


class ChainEditor(Container):
    """Each operator has a form of its own, of which the selected one's is on show."""

    def __init__(self, make_form: Callable[[type[Part]], Any], **settings: Any) -> None:
        self._make_form = make_form
        self.forms: list[Any] = []
        self.context: Callable[[], tuple[Stack | None, str]] = lambda: (None, "")
        """It gives the data, and what is typed as the image's shape."""
        self.list = Select(choices=[], tooltip="From the image, at the top, to the data.")
        self.list.native.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.list.native.setFixedHeight(72)
        self.kind = narrow(
            ComboBox(choices=lambda _: [(p.label, n) for n, p in Part.options.items()])
        )
        self.selection = Label()
        self.selection.native.setWordWrap(True)
        self.selection.native.setTextFormat(Qt.TextFormat.PlainText)
        self._settings: Container[Any] = Container(labels=False)
        buttons = [
            button(
                "+", "Add this operator below the selected one.", lambda: self.add(self.kind.value)
            ),
            button("−", "Remove the selected operator.", self.remove_selected),
            button("↑", "Apply it earlier.", lambda: self.move_selected(-1)),
            button("↓", "Apply it later.", lambda: self.move_selected(1)),
        ]
        for one in buttons:
            one.max_width = 28
        widgets = [self.list, row(self.kind, *buttons), self._settings, self.selection]
        super().__init__(widgets=widgets, labels=False, **settings)
        self.margins = self._settings.margins = (0, 0, 0, 0)
        self.list.changed.connect(self._show_selected)

    @property
    def _selected(self) -> int:
        return self.list.value[0] if self.list.value else len(self.forms) - 1

    def add(self, name: str) -> Any:
        form, place = self._make_form(Part.option(name)), self._selected + 1
        self.forms.insert(place, form)
        self._settings.append(form.basic)
        form.basic.changed.connect(lambda: self.check())
        self.check(place)
        return form

    def remove_selected(self) -> None:
        if self.forms:
            place = self._selected
            self._settings.remove(self.forms.pop(place).basic)
            self.check(place - 1)

    def move_selected(self, by: int) -> None:
        place = self._selected
        if 0 <= place + by < len(self.forms):
            self.forms.insert(place + by, self.forms.pop(place))
            self.check(place + by)

    def _show_selected(self) -> None:
        for place, form in enumerate(self.forms):
            form.basic.visible = place == self._selected

    def check(self, select: int | None = None) -> None:
        """Write the shape after each operator, and whether the last one is that of the data."""
        select, shapes = self._selected if select is None else select, []
        try:
            stack, typed = self.context()
            job, selection = Custom(operators=self.value, shape=typed), "Choose the data."
            if stack is not None:
                try:
                    image, selection = job.image_shape_for(stack), ""
                except InputError as error:
                    image, selection = job.guesses(stack.shape)[0], str(error)
                for operator in built(job.operators, image):
                    shapes.append(operator.out_shape)
                selection = selection or f"An image of {_spelled(image)} fits the data."
        except InputError as error:
            selection = str(error)
        self.selection.value = selection
        labels = [form.model.label for form in self.forms]
        after = [f" → {_spelled(shape)}" for shape in shapes] + [""] * len(labels)
        with self.list.changed.blocked():
            self.list.choices = []
            self.list.choices = [
                (f"{k + 1}. {label}{after[k]}", k) for k, label in enumerate(labels)
            ]
            self.list.value = [max(min(select, len(labels) - 1), 0)][: len(labels)]
        self._show_selected()

    def reset_choices(self, *_: Any) -> None:
        self.kind.reset_choices()

    @property
    def state(self) -> list[tuple[str, Any]]:
        """The name of each operator, and all that its form holds."""
        return [(form.model.name, form.state()) for form in self.forms]

    @state.setter
    def state(self, parts: list[tuple[str, Any]]) -> None:
        self.value = ()
        for name, state in parts:
            self.add(name).restore(state)

    @property
    def value(self) -> tuple[Part, ...]:
        return tuple(form.value() for form in self.forms)

    @value.setter
    def value(self, parts: Sequence[Part]) -> None:
        while self.forms:
            self.remove_selected()
        for part in parts:
            self.add(part.name).load(part)
        self.check()


def _spelled(shape: Shape) -> str:
    return "×".join(map(str, shape))
