"""The solver, and the iterates that it yields."""

import math
import time
from abc import abstractmethod
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import BeforeValidator

from napari_invprob.arrays import Array, floating, is_complex, like, namespace, relative_change
from napari_invprob.costs import Cost
from napari_invprob.costs.base import NonlinearComposition
from napari_invprob.errors import InputError
from napari_invprob.operators import Crop
from napari_invprob.settings import Choice, setting
from napari_invprob.solvers.stop import MaxIterations, SmallChange, StopRule
from napari_invprob.solvers.structure import field_of_view


@dataclass(frozen=True, eq=False)
class Iterate:
    """One estimate. Pass it to any solver as `start` to go on from it, also with another λ.

    >>> fit = LeastSquares(np.array([4.0, 8]))
    >>> first = FISTA().solve(fit + L1())
    >>> FISTA().solve(fit + 2 * L1(), start=first).x.round(1).tolist()
    [2.0, 6.0]
    """

    x: Array = field(repr=False)
    """It meets the constraints, and the solver never writes to it again."""
    count: int = 0
    change: float = math.inf
    """‖x − previous x‖ / ‖x − mean(x)‖, within the field of view."""
    seconds: float = 0.0
    """Time spent inside the solver so far."""
    stop_reason: str | None = None
    """Set on the last iterate only."""
    state: Any = field(default=None, repr=False)
    """Dual variables and the like. The run that made it goes on changing it."""


class Step(NamedTuple):
    x: Array
    state: Any = None
    final: str | None = None
    """Why no step follows, if the method itself has ended."""
    change: float | None = None
    """That of `Iterate`, if the step gave it at no cost."""
    provisional: bool = False
    """It is for an easier objective, so a small change does not mean the end."""


def _count(value: Any) -> Any:
    if value != "auto" and not (str(value).removesuffix(".0").isdecimal() and float(value) >= 1):
        raise ValueError(f"input should be 'auto' or a whole number from 1 on, not {value!r}")
    return value


Iterations = Annotated[int | Literal["auto"], BeforeValidator(_count)]


def iterations_setting(default: int | None) -> Any:
    help = "The most iterations to run on each image."
    return setting(default, "Iterations", help, blank="automatic", advanced=True, ge=1)


def steps_setting(default: int | None) -> Any:
    """`iterations_setting` for a solver whose number of steps can be chosen from the data."""
    help = "The most iterations to run on each image. For Richardson-Lucy, 'auto' chooses them."
    return setting(default, "Iterations", help, blank="automatic", advanced=True)


def tol_setting(default: float | None) -> Any:
    help = (
        "Stop when an iteration changes the image by less than this fraction of its contrast."
        " 0 runs all the iterations."
    )
    return setting(default, "Tolerance", help, blank="automatic", advanced=True, ge=0, lt=1)


class Solver(Choice):
    """A method that minimises a `Cost`. A subclass gives `objection` and `_steps`.

    >>> fit = LeastSquares(np.array([4.0, 8])) + L1()
    >>> [step.count for step in ISTA().iterate(fit, stop=MaxIterations(3))]
    [1, 2, 3]
    >>> RichardsonLucy().objection(fit)
    'needs Poisson noise'
    """

    noun = "solver"
    options: ClassVar[dict[str, type[Solver]]] = {}
    starts_flat: ClassVar[bool] = False
    patience: ClassVar[int] = 1
    """Over how many iterations `change` is the largest: one short step may not mean the end."""

    @abstractmethod
    def objection(self, objective: Cost) -> str | None:
        """What this method needs and the objective lacks, or `None` if it can minimise it."""

    @abstractmethod
    def _steps(self, objective: Cost, x: Array, state: Any) -> Iterator[Step]:
        """Steps, or plain arrays, from `x`. `state` is from any earlier run, or `None`; neither may
        be changed."""

    def limits(self) -> tuple[int, float]:
        """The iteration limit and the tolerance."""
        return 1000, 1e-4

    @property
    def stops_by_data(self) -> bool:
        """Whether its number of iterations is still to be chosen from the data."""
        return False

    def cold_start(self, estimate: Array) -> Array:
        """Where this method usually begins, given a rough `estimate`."""
        if not self.starts_flat:
            return estimate
        xp = namespace(estimate)
        return xp.mean(estimate, axis=(-2, -1), keepdims=True) * xp.ones_like(estimate)

    def for_objective(self, objective: Cost) -> Solver:
        """The solver that does the work: this one, unless it only picks another."""
        if objection := self.objection(objective):
            raise InputError(f"{self.label} {objection}. Choose another solver, such as 'auto'.")
        return self

    def iterate(
        self, objective: Cost, start: Array | Iterate | None = None, stop: StopRule | None = None
    ) -> Iterator[Iterate]:
        """Yield estimates until `stop`, which by default follows `iterations` and `tol`."""
        solver = self.for_objective(objective)
        if not isinstance(start, Iterate):
            start = Iterate(_back_projection(objective) if start is None else floating(start))
        start = replace(start, x=_in_domain(objective, start.x))
        if stop is None:
            iterations, tol = solver.limits()
            stop = SmallChange(tol) | MaxIterations(iterations)
        steps = solver._steps(objective, start.x, start.state)
        steps = (step if isinstance(step, Step) else Step(step) for step in steps)
        return _iterates(steps, start.x, stop, field_of_view(objective), solver.patience)

    def solve(
        self, objective: Cost, start: Array | Iterate | None = None, stop: StopRule | None = None
    ) -> Iterate:
        """The last iterate."""
        return deque(self.iterate(objective, start, stop), maxlen=1)[0]


class IterativeSolver(Solver):
    iterations: int = iterations_setting(1000)
    tol: float = tol_setting(1e-4)

    def limits(self) -> tuple[int, float]:
        return self.iterations, self.tol


def _iterates(
    steps: Iterator[Step], x: Array, stop: StopRule, view: Crop | None, patience: int
) -> Iterator[Iterate]:
    seconds, resumed = 0.0, time.perf_counter()
    changes: deque[float] = deque(maxlen=patience)
    for count, step in enumerate(steps, 1):
        window = view.window if view else None
        changes.append(relative_change(step.x, x, window) if step.change is None else step.change)
        x = step.x
        if not math.isfinite(changes[-1]):
            raise InputError(
                f"The estimate overflowed at iteration {count}. Rescale the data, or bring λ"
                " nearer to its automatic value."
            )
        seconds += time.perf_counter() - resumed
        iterate = Iterate(x, count, max(changes), seconds, state=step.state)
        status = replace(iterate, change=math.inf) if step.provisional else iterate
        if reason := step.final or stop.reason(status):
            yield replace(iterate, stop_reason=reason)
            return
        yield iterate
        resumed = time.perf_counter()


def _in_domain(objective: Cost, x: Array) -> Array:
    """A real start is made complex if the unknown is."""
    data = [(term, term.cost.fits_data) for term in objective.terms]
    if not is_complex(x) and any(is_complex(y) and is_complex(t.backward(y)) for t, y in data):
        return x * like(1 + 0j, x)
    return x


def _back_projection(objective: Cost) -> Array:
    """A first estimate from the data term, for callers who give none."""
    for term in objective.terms:
        if term.cost.fits_data is not None:
            return term.backward(term.cost.fits_data) / term.gain
    for term in objective.terms:
        if isinstance(term.cost, NonlinearComposition):  # At zero, many maps have no slope.
            return np.ones((term.operator or term.cost.f).in_shape, np.float32)
        if term.operator:
            return np.zeros(term.operator.in_shape, np.float32)
    raise InputError("The objective does not tell the shape of its unknown. Pass `start`.")
