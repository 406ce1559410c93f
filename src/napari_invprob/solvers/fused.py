"""ADMM's splits as single compiled passes, chosen by the structure of the term."""

from itertools import pairwise

import numpy as np

from napari_invprob.arrays import Array, compilable, flat
from napari_invprob.compute import kernel, parallel_map, threads_for, uint64
from napari_invprob.costs import (
    L1,
    Box,
    KullbackLeibler,
    LeastSquares,
    MixedNorm21,
    NonNegative,
    SchattenNorm,
    SmoothNorm21,
    SquaredNorm,
    shrinkage,
)
from napari_invprob.costs.base import Term
from napari_invprob.costs.data_term import DataTerm
from napari_invprob.costs.norms import newton_steps
from napari_invprob.costs.shrinkage import BLOCK, move, new_block, shrink
from napari_invprob.operators.stencil import Stencil, add_scaled, locate
from napari_invprob.solvers.split import Split

# By exact type: a subclass may have changed the prox.
_KINDS = {
    Box: shrinkage.BOX,
    NonNegative: shrinkage.BOX,
    L1: shrinkage.ABSOLUTE,
    SquaredNorm: shrinkage.SQUARED,
    MixedNorm21: shrinkage.EUCLIDEAN,
    SmoothNorm21: shrinkage.SMOOTH_EUCLIDEAN,
    SchattenNorm: shrinkage.SCHATTEN,
}
_POINTWISE = (shrinkage.BOX, shrinkage.ABSOLUTE, shrinkage.SQUARED)
_SLABS = 8


def fastest_split(term: Term, x: Array, relaxation: float) -> Split:
    cost, operator, kind = term.cost, term.operator, _KINDS.get(type(term.cost))
    if not compilable(x) or (isinstance(cost, L1) and cost.weights is not None):
        return Split(term, relaxation)
    if type(cost) in (LeastSquares, KullbackLeibler):
        assert isinstance(cost, DataTerm)
        if compilable(cost.data) and isinstance(getattr(cost, "background", 0.0), float):
            return DataSplit(term, relaxation, cost, x.dtype)
    if operator is None and kind in _POINTWISE:
        operator = Stencil([{(0,) * x.ndim: 1.0}], x.shape)
    if kind is None or not isinstance(operator, Stencil) or not operator.compiles_for(x):
        return Split(term, relaxation)
    if kind == shrinkage.SCHATTEN and len(operator.filters) not in (3, 6):
        return Split(term, relaxation)
    return StencilSplit(term, relaxation, operator, kind, x.dtype)


class DataSplit(Split):
    """Least squares or Kullback-Leibler, behind any operator."""

    def __init__(self, term: Term, relaxation: float, cost: DataTerm, dtype: np.dtype) -> None:
        super().__init__(term, relaxation)
        self.data = flat(cost.data.astype(dtype, copy=False))
        weights = np.ones_like(self.data) if cost.weights is None else cost.weights
        self.weights = flat(weights.astype(dtype, copy=False))
        self.poisson = isinstance(cost, KullbackLeibler)
        self.background = getattr(cost, "background", 0.0)

    def reflect(self, value: Array) -> Array:
        numbers = [*self._take_step(), self.relaxation, self.penalty, self.background]
        self.state.carry = np.ascontiguousarray(self.state.carry)
        out, parameters = flat(value), np.array(numbers, value.dtype)
        arrays = (out, flat(self.state.carry), self.data, self.weights)
        edges = np.linspace(0, out.size, threads_for(out.size) + 1).astype(int) // 64 * 64
        edges[-1] = out.size
        parallel_map(
            lambda ends: _data_step(*(a[slice(*ends)] for a in arrays), parameters, self.poisson),
            list(pairwise(edges)),
            out.size,
        )
        return out.reshape(value.shape)


class StencilSplit(Split):
    """A norm or a box behind finite differences. Lx, z and u never exist as whole arrays."""

    def __init__(
        self, term: Term, relaxation: float, stencil: Stencil, kind: int, dtype: np.dtype
    ) -> None:
        super().__init__(term, relaxation)
        self.kind, self.table, components = kind, stencil.table(dtype), len(stencil.filters)
        # A slab adds to the rims of its neighbours, so the even ones run first and then the odd.
        # The slabs do not depend on the number of threads, and so neither does the result.
        length, reach = stencil.in_shape[0], max(1, int(abs(self.table[1][:, 1]).max()))
        slabs = min(_SLABS, length // (4 * reach) * 2) or 1
        work = [
            (new_block(components, dtype), new_block(components, dtype), first, last)
            for first, last in pairwise(length * k // slabs for k in range(slabs + 1))
        ]
        self.rounds = [group for group in (work[::2], work[1::2]) if group]

    def _prox_parameters(self, step: float) -> list[float]:
        cost = self.term.cost
        if isinstance(cost, Box):
            return [cost.low, cost.high]
        if isinstance(cost, SmoothNorm21):
            return [step, cost.epsilon, newton_steps(step / cost.epsilon)]
        return [step]

    def push(self, x: Array, target: Array) -> Array:
        step, rescale = self._take_step()
        prox = np.array(self._prox_parameters(step), x.dtype)
        factors = np.array([self.relaxation, rescale, self.penalty], x.dtype)
        self.state.carry = np.ascontiguousarray(self.state.carry)
        out = flat(target)
        shared = (flat(x), flat(self.state.carry), out, *self.table, self.kind, prox, factors)
        for slabs in self.rounds:
            parallel_map(lambda slab: _stencil_step(*shared, *slab), slabs, x.size)
        return out.reshape(x.shape)


@kernel
def _data_step(
    value: np.ndarray,
    carry: np.ndarray,
    data: np.ndarray,
    weights: np.ndarray,
    parameters: np.ndarray,
    poisson: bool,
) -> None:
    f = value.dtype.type
    step, rescale, relaxation, penalty, background = parameters
    for i in range(value.size):
        t, pull = carry[i] + relaxation * value[i], step * weights[i]
        if poisson:
            half, product = f(0.5) * (t + background - pull), pull * data[i]
            far = abs(half) + np.sqrt(half * half + product)
            root = far if half >= 0 else product / far
            z = root - background if pull > 0 else t
        else:
            z = (t + pull * data[i]) / (f(1) + pull)
        u = (t - z) * rescale
        carry[i] = u + (f(1) - relaxation) * z
        value[i] = penalty * (z - u)


@kernel
def _stencil_step(
    x: np.ndarray,
    carry: np.ndarray,
    target: np.ndarray,
    shape: np.ndarray,
    taps: np.ndarray,
    c: np.ndarray,
    kind: int,
    prox: np.ndarray,
    factors: np.ndarray,
    z: np.ndarray,
    t: np.ndarray,
    first: int,
    last: int,
) -> None:
    """`Split.push` for the planes from `first` to `last`, one piece of a row at a time."""
    relaxation, rescale, penalty = factors
    keep = x.dtype.type(1) - relaxation
    components, width = carry.size // x.size, shape[2]
    for line in range(first * shape[1], last * shape[1]):
        plane, row = divmod(line, shape[1])
        for start in range(0, width, BLOCK):
            n, here = min(BLOCK, width - start), line * width + start
            for k in range(components):
                move(t, k * BLOCK, carry, k * x.size + here, n)
            for tap in range(c.size):
                base, column = locate(shape, taps, tap, plane, row, start)
                at, head = taps[tap, 0] * BLOCK, min(n, width - column)
                add_scaled(t, at, x, base + column, head, relaxation * c[tap])
                add_scaled(t, at + head, x, base, n - head, relaxation * c[tap])
            for k in range(components):
                move(z, k * BLOCK, t, k * BLOCK, n)
            shrink(kind, z, components, n, prox)
            for k in range(components):
                a, b = uint64(k * BLOCK), uint64(k * x.size + here)
                for i in range(uint64(n)):
                    u = (t[a + i] - z[a + i]) * rescale
                    carry[b + i] = u + keep * z[a + i]
                    z[a + i] = penalty * (z[a + i] - u)
            for tap in range(c.size):
                base, column = locate(shape, taps, tap, plane, row, start)
                at, head = taps[tap, 0] * BLOCK, min(n, width - column)
                add_scaled(target, base + column, z, at, head, c[tap])
                add_scaled(target, base, z, at + head, n - head, c[tap])
