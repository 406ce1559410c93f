"""One term of ADMM, with its auxiliary variable z and scaled dual variable u."""

from dataclasses import dataclass
from operator import isub

from napari_invprob.arrays import Array, copy, is_complex
from napari_invprob.costs.base import Term


@dataclass
class SplitState:
    """z and u in one array, with the weight and penalty under which it was formed."""

    carry: Array
    """u + (1 − relaxation) · z: all that the next step needs of both."""
    weight: float
    penalty: float
    kind: tuple[object, ...]
    """What must match for another run to start from this."""


class Split:
    """The plain path, for any term and any array library."""

    penalty: float
    state: SplitState

    def __init__(self, term: Term, relaxation: float) -> None:
        self.term, self.relaxation = term, relaxation

    def start(self, x: Array, earlier: SplitState | None) -> None:
        operator = self.term.operator
        shape = operator.out_shape if operator else x.shape
        kind = (type(self.term.cost), shape, x.dtype, self.relaxation, is_complex(x) and type(self))
        if earlier and earlier.kind == kind:
            self.state = SplitState(copy(earlier.carry), earlier.weight, earlier.penalty, kind)
        else:
            carry = self._carried(self.term.forward((1 - self.relaxation) * x))
            self.state = SplitState(carry, self.term.weight, self.penalty, kind)

    def _carried(self, value: Array) -> Array:
        """`value` in the layout of `carry`."""
        return value

    def retune(self, penalty: float) -> None:
        """Move towards a new penalty, but not by so much that one odd estimate could do harm."""
        self.penalty = min(max(penalty, self.penalty / 4), self.penalty * 4)

    def _take_step(self) -> tuple[float, float]:
        """The step of the next prox, and the factor that brings u to the present λ and penalty."""
        state, weight = self.state, self.term.weight
        step = state.weight / state.penalty
        rescale = weight / self.penalty / step
        state.weight, state.penalty = weight, self.penalty
        return step, rescale

    def reflect(self, value: Array) -> Array:
        """Update z and u from `value` = Lx, which may be overwritten, and give ρ(z − u)."""
        step, rescale = self._take_step()
        u = self.state.carry + self.relaxation * value
        z = self.term.cost.prox(u, step)
        u = u - z if is_complex(z) else isub(u, z)
        if rescale != 1:
            u *= rescale
        self.state.carry = u + (1 - self.relaxation) * z
        z -= u
        z *= self.penalty
        return z

    def push(self, x: Array, target: Array) -> Array:
        """Update z and u from `x`, and add ρLᵀ(z − u) to `target`."""
        target += self.term.backward(self.reflect(copy(self.term.forward(x))))
        return target
