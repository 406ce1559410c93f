"""The costs that the algebra makes of a cost and a map."""

from __future__ import annotations

import numpy as np

from napari_invprob.arrays import Array, Shape, inner, like, norm
from napari_invprob.costs.base import Cost, Term
from napari_invprob.operators import Identity, Map, Operator


class Reflected(Cost):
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


class Woodbury(Cost):
    """½‖Hx − y‖², where HHᵀ is a convolution: example 4.2 of Soubies et al."""

    proximable = True

    def __init__(self, cost: Cost, operator: Operator, gram: Operator) -> None:
        self.cost, self.operator, self.gram = cost, operator, gram

    @classmethod
    def of(cls, cost: Cost, operator: Operator) -> Cost | None:
        if not cost.quadratic or not isinstance(bend := cost.hessian(operator.out_shape), Identity):
            return None
        gram = bend.factor * (operator @ operator.T)
        return cls(cost, operator, gram) if (Identity(gram.in_shape) + gram)._inverse() else None

    def __call__(self, x: Array) -> float:
        return self.cost(self.operator(x))

    def prox(self, x: Array, step: float) -> Array:
        inverse = (Identity(self.gram.in_shape) + step * self.gram).inverse
        return x - step * self.operator.adjoint(inverse(self.cost.gradient(self.operator(x))))


class Expanded(Cost):
    """½⟨x, Nx⟩ − ⟨b, x⟩ + c."""

    smooth = quadratic = True

    def __init__(self, term: Term) -> None:
        assert term.operator
        data = term.cost.fits_data
        zeros = np.zeros(term.operator.in_shape)
        zeros = zeros if data is None else like(zeros, data)
        self.normal, self.b, self.c = term.hessian(zeros.shape), term.pull(zeros), term(zeros)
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


class Behind(Cost):
    """cost(f(x)) for a nonlinear f."""

    def __init__(self, cost: Cost, f: Map) -> None:
        self.cost, self.f, self.smooth = cost, f, cost.smooth

    def __call__(self, x: Array) -> float:
        return self.cost(self.f(x))

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        value, gradient = self.cost.value_and_gradient(self.f(x))
        return value, self.f.jacobian_t(x, gradient)

    def curvature(self, x: Array) -> float | None:
        """Along a short step down the gradient."""
        gradient = self.gradient(x)
        if not (slope := norm(gradient)):
            return None
        length = 1e-2 * (norm(x) or 1.0)
        return norm(self.gradient(x - length / slope * gradient) - gradient) / length

    def __repr__(self) -> str:
        return f"({self.cost!r}) @ {self.f!r}"
