"""The cost function and its algebra: the weighted, composed and summed costs that it builds."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np

from napari_invprob.arrays import Array, Shape, inner, like, namespace, norm
from napari_invprob.errors import InputError
from napari_invprob.operators import Identity, Map, Operator


class Cost(ABC):
    """A function from arrays to numbers. Its flags say what solvers may ask of it.

    No method changes its argument.

    >>> import numpy as np
    >>> from napari_invprob.costs import L1, NonNegative
    >>> from napari_invprob.operators import Gradient
    >>> objective = 0.5 * L1() @ Gradient((3,)) + NonNegative()
    >>> objective(np.array([0.0, 2, 0]))
    2.0
    """

    __array_ufunc__ = None  # Makes `np.float32(2) * cost` come to `__rmul__`.

    smooth = False
    """It has `value_and_gradient`."""
    proximable = False
    """It has `prox`."""
    quadratic = False
    """Its gradient is affine, and it has `hessian`."""
    pointwise = False
    """It is a sum over the elements, so its prox within a box is its prox, clipped."""
    concave = False
    """It is concave in |x|, and it has `majorant`."""
    graduated = False
    """It is not convex, and its `majorant` takes an `ease` from 1, the gentlest, down to 0."""
    fits_data: Array | None = None
    """The argument at which it is least, if it is a data term."""
    lipschitz: float | None = None
    """A Lipschitz constant of its gradient, if there is one."""

    @abstractmethod
    def __call__(self, x: Array) -> float: ...

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        raise InputError(f"{self!r} is not differentiable.")

    def gradient(self, x: Array) -> Array:
        """The gradient at `x`, if the cost is smooth."""
        return self.value_and_gradient(x)[1]

    def prox(self, x: Array, step: float) -> Array:
        """The z that minimises step · cost(z) + ½‖z − x‖²."""
        raise InputError(f"{self!r} has no proximity operator in closed form.")

    def dual_prox(self, p: Array, step: float) -> Array:
        """The prox of the convex conjugate, by Moreau's identity."""
        return p - step * self.prox(p / step, 1 / step)

    def hessian(self, shape: Shape) -> Operator:
        """The constant second derivative of a quadratic cost on arrays of `shape`."""
        raise InputError(f"{self!r} is not quadratic.")

    def majorant(self, x: Array) -> Cost:
        """A convex cost that, but for a constant, lies above this one and touches it at `x`."""
        raise InputError(f"{self!r} is not concave.")

    def linear_term(self, x: Array) -> Array:
        """b, as an array like `x`, where the gradient of a quadratic cost is `hessian`(x) − b."""
        return -self.gradient(namespace(x).zeros_like(x))

    def curvature(self, x: Array) -> float | None:
        """The typical ratio of (sub)gradient to argument near `x`, or `None` if it has no scale.

        Solvers set their penalties and steps by it, which makes them indifferent to units.
        """
        return self.lipschitz

    def local_curvature(self, x: Array) -> Array | float:
        """`curvature` for each element, where it varies enough to precondition with."""
        return self.curvature(x) or 0.0

    def absorb(self, operator: Operator) -> Cost | None:
        """`self @ operator` as a plain proximable cost, where that is possible."""
        gram = operator @ operator.T
        if self.proximable and isinstance(gram, Identity) and gram.factor > 0:
            return SemiOrthogonalComposition(self, operator, gram.factor)
        return None

    @property
    def terms(self) -> tuple[Term, ...]:
        return (Term(self),)

    def precomputed(self) -> Cost:
        """This cost with each quadratic term's HᵀH and Hᵀy stored, so that a gradient applies only
        the first. Later changes to the data do not reach it."""
        return _total(
            Term(QuadraticForm(t)) if t.quadratic and t.operator else t for t in self.terms
        )

    def __matmul__(self, operator: Map) -> Cost:
        if not isinstance(operator, Operator):
            return (
                NonlinearComposition(self, operator)
                if isinstance(operator, Map)
                else NotImplemented
            )
        return _total(
            replace(term, operator=term.operator @ operator if term.operator else operator)
            for term in self.terms
        )

    def __mul__(self, weight: float) -> Cost:
        if not isinstance(weight, Real):
            return NotImplemented
        if not weight >= 0:
            raise InputError(f"The weight of a cost must be zero or more, not {weight}.")
        return _total(replace(term, weight=term.weight * float(weight)) for term in self.terms)

    __rmul__ = __mul__

    def __add__(self, other: Cost) -> Cost:
        if not isinstance(other, Cost):
            return NotImplemented
        return _total(self.terms + other.terms)

    def __repr__(self) -> str:
        return type(self).__name__


@dataclass(frozen=True, eq=False, repr=False)
class Term(Cost):
    """weight · cost(operator(x)); without an operator, weight · cost(x)."""

    cost: Cost
    operator: Operator | None = None
    weight: float = 1.0

    def __post_init__(self) -> None:
        for flag in ("smooth", "quadratic"):
            object.__setattr__(self, flag, getattr(self.cost, flag))

    @property
    def proximable(self) -> bool:  # type: ignore[override]
        return self._proximable_form is not None

    @cached_property
    def _proximable_form(self) -> Cost | None:
        if self.operator is None:
            return self.cost if self.cost.proximable else None
        return Cost.absorb(self.cost, self.operator) or WoodburyComposition.of(
            self.cost, self.operator
        )

    def forward(self, x: Array) -> Array:
        return self.operator(x) if self.operator else x

    def backward(self, y: Array) -> Array:
        return self.operator.adjoint(y) if self.operator else y

    @property
    def gain(self) -> float:
        """A bound on the squared norm of the operator."""
        return self.operator.norm_bound**2 if self.operator else 1.0

    @property
    def outer(self) -> Term:
        """The weighted cost without its operator."""
        return replace(self, operator=None)

    def __call__(self, x: Array) -> float:
        return self.weight * self.cost(self.forward(x))

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        value, gradient = self.cost.value_and_gradient(self.forward(x))
        gradient = self.backward(gradient)
        return self.weight * value, gradient if self.weight == 1 else self.weight * gradient

    def gradient(self, x: Array) -> Array:
        gradient = self.cost.gradient(self.forward(x))
        return self.backward(gradient if self.weight == 1 else self.weight * gradient)

    def prox(self, x: Array, step: float) -> Array:
        form = self._proximable_form
        return form.prox(x, step * self.weight) if form else super().prox(x, step)

    def hessian(self, shape: Shape) -> Operator:
        if self.operator is None:
            return self.weight * self.cost.hessian(shape)
        outer = self.cost.hessian(self.operator.out_shape)
        return self.weight * (self.operator.T @ outer @ self.operator)

    def linear_term(self, x: Array) -> Array:
        xp, shape = namespace(x), self.operator.out_shape if self.operator else x.shape
        outer = self.cost.linear_term(xp.broadcast_to(like(0.0, x), shape))
        return self.weight * self.backward(outer)

    @property
    def lipschitz(self) -> float | None:  # type: ignore[override]
        constant = self.cost.lipschitz
        return None if constant is None else self.weight * constant * self.gain

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self,) if self.weight else ()

    def __repr__(self) -> str:
        weight = "" if self.weight == 1 else f"{self.weight:g} * "
        return f"{weight}{self.cost!r}" + (f" @ {self.operator!r}" if self.operator else "")


class Objective(Cost):
    """A sum of terms."""

    def __init__(self, terms: Iterable[Term]) -> None:
        self._terms = tuple(terms)
        self.smooth = all(term.smooth for term in self._terms)
        self.quadratic = all(term.quadratic for term in self._terms)

    @property
    def terms(self) -> tuple[Term, ...]:
        return self._terms

    def __call__(self, x: Array) -> float:
        return sum(term(x) for term in self.terms)

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        if not self.terms:
            return 0.0, 0 * x
        values, (first, *rest) = zip(*(t.value_and_gradient(x) for t in self.terms), strict=True)
        return sum(values), sum(rest, first)

    def gradient(self, x: Array) -> Array:
        first, *rest = [term.gradient(x) for term in self.terms] or [0 * x]
        return sum(rest, first)

    def hessian(self, shape: Shape) -> Operator:
        first, *rest = (term.hessian(shape) for term in self.terms)
        return sum(rest, first)

    @property
    def lipschitz(self) -> float | None:  # type: ignore[override]
        constants = [term.lipschitz for term in self.terms]
        return None if None in constants else sum(filter(None, constants))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms)) or "0"


class SemiOrthogonalComposition(Cost):
    """cost(Lx), where LLᵀ = νI. Its prox is example 4.1 of Soubies et al."""

    proximable = True

    def __init__(self, cost: Cost, operator: Operator, nu: float) -> None:
        self.cost, self.operator, self.nu = cost, operator, nu

    def __call__(self, x: Array) -> float:
        return self.cost(self.operator(x))

    def prox(self, x: Array, step: float) -> Array:
        value = self.operator(x)
        move = self.operator.adjoint(self.cost.prox(value, self.nu * step) - value)
        return x + (move if self.nu == 1 else move / self.nu)


class WoodburyComposition(Cost):
    """½‖Hx − y‖², where HHᵀ is a convolution: example 4.2 of Soubies et al."""

    proximable = True

    def __init__(self, cost: Cost, operator: Operator, gram: Operator) -> None:
        self.cost, self.operator, self.gram = cost, operator, gram

    @classmethod
    def of(cls, cost: Cost, operator: Operator) -> Cost | None:
        if not cost.quadratic or not isinstance(
            outer := cost.hessian(operator.out_shape), Identity
        ):
            return None
        gram = outer.factor * (operator @ operator.T)
        return cls(cost, operator, gram) if (Identity(gram.in_shape) + gram)._inverse() else None

    def __call__(self, x: Array) -> float:
        return self.cost(self.operator(x))

    def prox(self, x: Array, step: float) -> Array:
        inverse = (Identity(self.gram.in_shape) + step * self.gram).inverse
        return x - step * self.operator.adjoint(inverse(self.cost.gradient(self.operator(x))))


class QuadraticForm(Cost):
    """½⟨x, Nx⟩ − ⟨b, x⟩ + c."""

    smooth = quadratic = True

    def __init__(self, term: Term) -> None:
        assert term.operator
        data = term.cost.fits_data
        zeros = np.zeros(term.operator.in_shape)
        zeros = zeros if data is None else like(zeros, data)
        self.normal, self.b, self.c = (
            term.hessian(zeros.shape),
            term.linear_term(zeros),
            term(zeros),
        )
        self.lipschitz = term.lipschitz

    def __call__(self, x: Array) -> float:
        return self.value_and_gradient(x)[0]

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        gradient = self.gradient(x)
        return (inner(x, gradient) - inner(x, like(self.b, x))) / 2 + self.c, gradient

    def gradient(self, x: Array) -> Array:
        return self.normal(x) - like(self.b, x)

    def hessian(self, shape: Shape) -> Operator:
        return self.normal


class NonlinearComposition(Cost):
    """cost(f(x)) for a nonlinear f."""

    def __init__(self, cost: Cost, f: Map) -> None:
        self.cost, self.f, self.smooth = cost, f, cost.smooth

    def __call__(self, x: Array) -> float:
        return self.cost(self.f(x))

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        value, gradient = self.cost.value_and_gradient(self.f(x))
        return value, self.f.jacobian_t(x, gradient)

    def curvature(self, x: Array) -> float | None:
        """The secant curvature along a short step down the gradient."""
        gradient = self.gradient(x)
        if not (slope := norm(gradient)):
            return None
        length = 1e-2 * (norm(x) or 1.0)
        return norm(self.gradient(x - length / slope * gradient) - gradient) / length

    def __repr__(self) -> str:
        return f"({self.cost!r}) @ {self.f!r}"


def _total(terms: Iterable[Term]) -> Cost:
    kept = [term for term in terms if term.weight]
    return kept[0] if len(kept) == 1 else Objective(kept)
