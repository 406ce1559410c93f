"""The linear operator, and the operators that its algebra builds."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from numbers import Real
from operator import matmul
from typing import Any

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse.linalg import LinearOperator, lsmr

from napari_invprob.arrays import (
    Array,
    inner,
    norm,
)
from napari_invprob.operators.map import Map
from napari_invprob.operators.support import on_host


class Operator(Map):
    """A linear map from arrays of `in_shape` to arrays of `out_shape`.

    A subclass gives `_apply` and `_adjoint`. Neither may change its argument, and either may
    return it or a view of it. The hooks `_times`, `_plus` and `_scaled` are the simplification
    rules: each returns a simpler operator, or `None` where it knows of none. On complex arrays,
    `.T` is the conjugate transpose.

    >>> D = 3 * Identity((4,)) - Identity((4,))
    >>> D(np.ones(4)), D.norm
    (array([2., 2., 2., 2.]), 2.0)
    """

    @abstractmethod
    def _adjoint(self, y: Array) -> Array: ...

    def _pull_back(self, x: Array, v: Array) -> Array:
        return self._adjoint(v)

    def adjoint(self, y: Array) -> Array:
        """Aᵀy, without building the operator `A.T`."""
        return self._adjoint(self._checked(y, self.out_shape))

    @property
    def inverse(self) -> Operator:
        """The pseudo-inverse: in closed form where there is one, and else by iteration."""
        return self._inverse() or _IterativeInverse(self)

    def to_scipy(self) -> LinearOperator:
        """As SciPy's `LinearOperator`, on vectors in C order. `Matrix` goes the other way."""
        return LinearOperator(
            (math.prod(self.out_shape), math.prod(self.in_shape)),
            lambda x: np.array(self(1.0 * x.reshape(self.in_shape))).ravel(),
            lambda y: np.array(self.adjoint(1.0 * y.reshape(self.out_shape))).ravel(),
            dtype=self(np.zeros(self.in_shape)).dtype,
        )

    @property
    def T(self) -> Operator:
        """The adjoint."""
        return Adjoint(self)

    @property
    def normal(self) -> Operator:
        """AᵀA, in the simplest form known."""
        return Composition(self.T, self)

    @cached_property
    def norm(self) -> float:
        """The largest singular value: exact where there is a formula, else by Lanczos' method."""
        x = np.random.default_rng(0).uniform(-1, 2, self.in_shape).astype(np.float32)
        x, before, length, estimates = x / norm(x), 0 * x, 0.0, []
        diagonal: list[float] = []
        beside: list[float] = []
        for count in range(1, 200):
            image = self.adjoint(self(x))
            diagonal.append(inner(x, image))
            image = image - diagonal[-1] * x - length * before
            estimates.append(eigvalsh_tridiagonal(diagonal, beside)[-1])
            length, settled = norm(image), count > 10 and estimates[-1] < 1.003 * estimates[-6]
            if settled or length <= 1e-5 * estimates[-1]:
                break
            beside.append(length)
            x, before = image / length, x
        return math.sqrt(max(estimates[-1], 0))

    @property
    def norm_bound(self) -> float:
        """An upper bound on `norm` that is quick to find. Step sizes rest on it."""
        return self.norm * (1.01 if type(self).norm is Operator.norm else 1)

    @property
    def normal_bound(self) -> Operator | None:
        """A convolution C near AᵀA, with C − AᵀA positive. It spares ADMM an inner solve."""
        return None

    def _times(self, right: Operator) -> Operator | None:
        return None

    def _after(self, left: Operator) -> Operator | None:
        """`left @ self`."""
        return None

    def _around(self, middle: Operator) -> Operator | None:
        """`self.T @ middle @ self`."""
        return None

    def _between(self, middle: Operator) -> Operator | None:
        """`self @ middle @ self.T`."""
        return None

    def _gram(self) -> Operator | None:
        """`self @ self.T`."""
        return None

    def _inverse(self) -> Operator | None:
        """The pseudo-inverse, where it has a closed form."""
        return None

    def _plus(self, other: Operator) -> Operator | None:
        return None

    def _scaled(self, factor: float) -> Operator | None:
        return None

    def _fused_under(self, left: Operator) -> Operator | None:
        """A faster way to apply `left @ self`. Solvers still see the two parts."""
        return None

    def __matmul__(self, right: Any) -> Any:
        if not isinstance(right, Operator):
            return super().__matmul__(right)
        self._check_follows(right)
        for one, other in ((self, right), (right, self)):
            if isinstance(one, Identity):
                return one.factor * other
        factors = _parts(self, Composition)
        for factor in _parts(right, Composition):
            factors = _simplified([*factors, factor])
        return factors[0] if len(factors) == 1 else Composition(*factors)

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, Operator):
            return super().__add__(other)
        self._check_alike(other)
        terms = _parts(self, Sum)
        for new in _parts(other, Sum):
            for i, term in enumerate(terms):
                if (simple := term._plus(new) or new._plus(term)) is not None:
                    terms[i] = simple
                    break
            else:
                terms.append(new)
        return terms[0] if len(terms) == 1 else Sum(*terms)

    def __mul__(self, factor: float) -> Operator:
        if not isinstance(factor, Real):
            return NotImplemented
        if factor == 1:
            return self
        return self._scaled(float(factor)) or Scaled(float(factor), self)

    def __pow__(self, times: int) -> Operator:
        return Identity(self.in_shape) if times == 0 else super().__pow__(times)


def _parts(operator: Operator, kind: type[Composition] | type[Sum]) -> list[Operator]:
    whole = not isinstance(operator, kind) or hasattr(operator, "_remembers")
    return [operator] if whole else list(operator.parts)  # type: ignore[attr-defined]


def _simplified(factors: list[Operator]) -> list[Operator]:
    """A product, of which only the last factor is new."""
    if len(factors) > 1 and (simple := _product(*factors[-2:])) is not None:
        return _simplified([*factors[:-2], simple])
    if len(factors) > 2 and _transposes(factors[-3], factors[-1]):
        simple = factors[-1]._around(factors[-2])
        return _simplified([*factors[:-3], simple]) if simple else factors
    return factors


def _transposes(left: Operator, right: Operator) -> bool:
    return any(
        isinstance(a, Adjoint) and a.operator is b for a, b in ((left, right), (right, left))
    )


def _product(left: Operator, right: Operator) -> Operator | None:
    for one, other in ((left, right), (right, left)):
        if isinstance(one, Identity):
            return one.factor * other
    if _transposes(left, right) and not isinstance(normal := right.normal, Composition):
        return normal
    return left._times(right) or right._after(left)


class Identity(Operator):
    """x ↦ factor · x.

    >>> Identity((2,), 3)(np.ones(2))
    array([3., 3.])
    """

    def __init__(self, shape: Sequence[int], factor: float = 1.0) -> None:
        super().__init__(shape, shape)
        self.factor = factor

    def _apply(self, x: Array) -> Array:
        return x if self.factor == 1 else self.factor * x

    def _adjoint(self, y: Array) -> Array:
        return self._apply(y)

    @property
    def T(self) -> Operator:
        return self

    @property
    def normal(self) -> Operator:
        return self @ self

    @cached_property
    def norm(self) -> float:
        return abs(self.factor)

    def _plus(self, other: Operator) -> Operator | None:
        if isinstance(other, Identity):
            return Identity(self.in_shape, self.factor + other.factor)
        return None

    def _scaled(self, factor: float) -> Operator:
        return Identity(self.in_shape, self.factor * factor)

    def _inverse(self) -> Operator:
        return Identity(self.in_shape, 1 / self.factor if self.factor else 0.0)


class Adjoint(Operator):
    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.out_shape, operator.in_shape)
        self.operator = operator

    def _apply(self, x: Array) -> Array:
        return self.operator._adjoint(x)

    def _adjoint(self, y: Array) -> Array:
        return self.operator._apply(y)

    @property
    def T(self) -> Operator:
        return self.operator

    @cached_property
    def norm(self) -> float:
        return self.operator.norm

    @property
    def norm_bound(self) -> float:
        return self.operator.norm_bound

    @property
    def normal(self) -> Operator:
        return self.operator._gram() or super().normal

    def _gram(self) -> Operator:
        return self.operator.normal

    def _around(self, middle: Operator) -> Operator | None:
        return self.operator._between(middle)

    def _inverse(self) -> Operator | None:
        return inverse.T if (inverse := self.operator._inverse()) else None

    def __repr__(self) -> str:
        return f"({self.operator!r}).T"


class SemiOrthogonal(Operator):
    """Its rows are orthonormal: AAᵀ = I."""

    def _gram(self) -> Operator:
        return Identity(self.out_shape)

    def _inverse(self) -> Operator:
        return self.T

    @cached_property
    def norm(self) -> float:
        return 1.0


class Unitary(SemiOrthogonal):
    @property
    def normal(self) -> Operator:
        return Identity(self.in_shape)


class _IterativeInverse(Operator):
    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.out_shape, operator.in_shape)
        self.operator = operator

    @on_host
    def _apply(self, x: Array) -> Array:
        tol, steps = 10 * np.finfo(x.dtype).eps, 10 * min(x.size, 1000)
        system, exact = self.operator.to_scipy(), np.result_type(x.dtype, float)
        return lsmr(system, x.ravel().astype(exact), 0, tol, tol, 0, steps)[0].reshape(
            self.out_shape
        )

    def _adjoint(self, y: Array) -> Array:
        return _IterativeInverse(self.operator.T)._apply(y)

    def _inverse(self) -> Operator:
        return self.operator

    def __repr__(self) -> str:
        return f"({self.operator!r}).inverse"


class Scaled(Operator):
    def __init__(self, factor: float, operator: Operator) -> None:
        super().__init__(operator.in_shape, operator.out_shape)
        self.factor, self.operator = factor, operator

    def _apply(self, x: Array) -> Array:
        return self.factor * self.operator._apply(x)

    def _adjoint(self, y: Array) -> Array:
        return self.factor * self.operator._adjoint(y)

    @property
    def T(self) -> Operator:
        return self.factor * self.operator.T

    @property
    def normal(self) -> Operator:
        return self.factor**2 * self.operator.normal

    @cached_property
    def norm(self) -> float:
        return abs(self.factor) * self.operator.norm

    @property
    def norm_bound(self) -> float:
        return abs(self.factor) * self.operator.norm_bound

    def _times(self, right: Operator) -> Operator:
        return self.factor * (self.operator @ right)

    def _after(self, left: Operator) -> Operator:
        return self.factor * (left @ self.operator)

    def _inverse(self) -> Operator | None:
        return (
            inverse / self.factor if self.factor and (inverse := self.operator._inverse()) else None
        )

    def _scaled(self, factor: float) -> Operator:
        return (self.factor * factor) * self.operator

    def __repr__(self) -> str:
        return f"{self.factor:g} * {self.operator!r}"


class Composition(Operator):
    """`parts[0] @ parts[1] @ ...`: the last part is applied first."""

    def __init__(self, *parts: Operator) -> None:
        super().__init__(parts[-1].in_shape, parts[0].out_shape)
        self.parts, self._stages = parts, [parts[0]]
        for part in parts[1:]:
            if fused := part._fused_under(self._stages[-1]):
                self._stages[-1] = fused
            else:
                self._stages.append(part)

    def _apply(self, x: Array) -> Array:
        for stage in reversed(self._stages):
            x = stage._apply(x)
        return x

    def _adjoint(self, y: Array) -> Array:
        for stage in self._stages:
            y = stage._adjoint(y)
        return y

    @property
    def T(self) -> Operator:
        return Composition(*(part.T for part in reversed(self.parts)))

    @property
    def normal(self) -> Operator:
        normal = self.parts[0].normal
        for part in self.parts[1:]:
            normal = part.T @ normal @ part
        return normal

    def _inverse(self) -> Operator | None:
        """Pseudo-inverses do not compose, unless all parts but one are unitary."""
        inverses = [part._inverse() for part in reversed(self.parts)]
        others = [p for p in self.parts if not isinstance(getattr(p, "operator", p), Unitary)]
        return reduce(matmul, inverses) if len(others) <= 1 and all(inverses) else None

    @cached_property
    def normal_bound(self) -> Operator | None:
        bound = self.parts[0].normal_bound
        for part in self.parts[1:]:
            bound = bound and part._around(bound)
        return bound

    @property
    def norm_bound(self) -> float:
        return math.prod(part.norm_bound for part in self.parts)

    def __repr__(self) -> str:
        return " @ ".join(map(repr, self.parts))


class Sum(Operator):
    def __init__(self, *parts: Operator) -> None:
        super().__init__(parts[0].in_shape, parts[0].out_shape)
        self.parts = parts

    def _apply(self, x: Array) -> Array:
        return self._total(lambda part: part._apply(x))

    def _adjoint(self, y: Array) -> Array:
        return self._total(lambda part: part._adjoint(y))

    @property
    def T(self) -> Operator:
        return self._total(lambda part: part.T)

    @property
    def norm_bound(self) -> float:
        return self._total(lambda part: part.norm_bound)

    def _total(self, of: Callable[[Operator], Array]) -> Array:
        first, *rest = map(of, self.parts)
        return sum(rest, first)

    def __repr__(self) -> str:
        return f"({' + '.join(map(repr, self.parts))})"
