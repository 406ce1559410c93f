"""The differentiable map, of which the linear operator is a special case."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from numbers import Real
from operator import matmul
from typing import Any, Self

from napari_invprob.arrays import Array, Shape, copy, floating, namespace
from napari_invprob.errors import InputError


class Map(ABC):
    """A map from arrays of `in_shape` to arrays of `out_shape`.

    A subclass gives `_apply` and `_pull_back`, and `_inverse` if it has one. None may change its
    arguments. Maps compose with `@`, add, scale, and take whole powers.

    >>> intensity = SquaredModulus((2,)) @ Identity((2,), 3)
    >>> intensity(np.array([1.0, 2])).tolist()
    [9.0, 36.0]
    """

    __array_ufunc__ = None  # Makes `np.float32(2) * map` come to `__rmul__`.

    def __init__(self, in_shape: Sequence[int], out_shape: Sequence[int]) -> None:
        self.in_shape: Shape = tuple(int(n) for n in in_shape)
        self.out_shape: Shape = tuple(int(n) for n in out_shape)

    @abstractmethod
    def _apply(self, x: Array) -> Array: ...

    @abstractmethod
    def _pull_back(self, x: Array, v: Array) -> Array: ...

    def _inverse(self) -> Map | None:
        """The inverse or pseudo-inverse, where it has a closed form."""
        return None

    def __call__(self, x: Array) -> Array:
        return self._apply(self._checked(x, self.in_shape))

    def jacobian_t(self, x: Array, v: Array) -> Array:
        """The transposed Jacobian at `x`, applied to `v`."""
        return self._pull_back(self._checked(x, self.in_shape), self._checked(v, self.out_shape))

    @property
    def inverse(self) -> Map:
        if (inverse := self._inverse()) is None:
            raise InputError(f"{self!r} has no inverse.")
        return inverse

    def memoized(self) -> Self:
        """The same map, which keeps its last argument and result, and so computes a repeat only
        once. It compares values, so an argument may be changed in place."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _apply=_remembering(self._apply), _remembers=True)
        return twin

    def _checked(self, x: Array, shape: Shape) -> Array:
        x = floating(x)
        if tuple(x.shape) != shape:
            raise InputError(f"{self!r} needs an array of shape {shape}, not {tuple(x.shape)}.")
        return x

    def _check_follows(self, right: Map) -> None:
        if right.out_shape != self.in_shape:
            raise InputError(
                f"{self!r} takes shape {self.in_shape}, but {right!r} gives {right.out_shape}."
            )

    def _check_alike(self, other: Map) -> None:
        if (self.in_shape, self.out_shape) != (other.in_shape, other.out_shape):
            raise InputError(f"Cannot join {self!r} and {other!r}: their shapes differ.")

    def __matmul__(self, right: Any) -> Any:
        if not isinstance(right, Map):
            return self(right)
        self._check_follows(right)
        return Chain(self, right)

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, Map):
            return NotImplemented
        self._check_alike(other)
        return _Total([(1.0, self), (1.0, other)])

    def __mul__(self, factor: float) -> Any:
        return _Total([(float(factor), self)]) if isinstance(factor, Real) else NotImplemented

    def __rmul__(self, factor: float) -> Any:
        return self.__mul__(factor)

    def __truediv__(self, divisor: float) -> Any:
        return self * (1 / divisor)

    def __neg__(self) -> Any:
        return self * -1

    def __sub__(self, other: Map) -> Any:
        return self + -other

    def __pow__(self, times: int) -> Any:
        if not isinstance(times, int) or times == 0:
            raise InputError(f"The power of a map is a whole number other than 0, not {times!r}.")
        return reduce(matmul, [self if times > 0 else self.inverse] * abs(times))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.in_shape} → {self.out_shape})"


def _remembering(apply: Callable[[Array], Array]) -> Callable[[Array], Array]:
    last: list[tuple[Array, Array]] = []

    def remembered(x: Array) -> Array:
        for argument, result in last[:]:
            if (
                type(x) is type(argument)
                and x.dtype == argument.dtype
                and namespace(x).all(x == argument)
            ):
                return copy(result)
        last[:] = [(copy(x), copy(result := apply(x)))]
        return result

    return remembered


class Chain(Map):
    """outer(inner(x))."""

    def __init__(self, outer: Map, inner: Map) -> None:
        super().__init__(inner.in_shape, outer.out_shape)
        self.outer, self.inner = outer, inner

    def _apply(self, x: Array) -> Array:
        return self.outer._apply(self.inner._apply(x))

    def _pull_back(self, x: Array, v: Array) -> Array:
        return self.inner._pull_back(x, self.outer._pull_back(self.inner._apply(x), v))

    def _inverse(self) -> Map:
        return self.inner.inverse @ self.outer.inverse

    def __repr__(self) -> str:
        return f"{self.outer!r} @ {self.inner!r}"


class _Total(Map):
    def __init__(self, terms: Sequence[tuple[float, Map]]) -> None:
        super().__init__(terms[0][1].in_shape, terms[0][1].out_shape)
        self.terms = terms

    def _apply(self, x: Array) -> Array:
        return sum(weight * part._apply(x) for weight, part in self.terms)

    def _pull_back(self, x: Array, v: Array) -> Array:
        return sum(weight * part._pull_back(x, v) for weight, part in self.terms)

    def __repr__(self) -> str:
        return f"({' + '.join(f'{w:g} * ' * (w != 1) + repr(part) for w, part in self.terms)})"
