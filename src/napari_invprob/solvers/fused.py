"""ADMM's splits as single compiled passes, chosen by the structure of the term."""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from napari_invprob.arrays import Array, compilable, flat, is_complex, real
from napari_invprob.compute import GRAIN, in_pieces, kernel, parallel_map, subkernel, uint64
from napari_invprob.costs import (
    L1,
    Box,
    KullbackLeibler,
    LeastSquares,
    MixedNorm21,
    NonNegative,
    PHuber,
    SchattenNorm,
    SmoothNorm21,
    SquaredNorm,
    shrinkage,
)
from napari_invprob.costs.base import Term
from napari_invprob.costs.censored import Censored, uncensored
from napari_invprob.costs.data_term import DataTerm
from napari_invprob.costs.norms import newton_steps
from napari_invprob.costs.shrinkage import BLOCK, move, new_block, shrink, shrink_groups
from napari_invprob.operators.stencil import Stencil, locate
from napari_invprob.solvers.split import Split

# By exact type: a subclass may have changed the prox.
_KINDS = {
    Box: shrinkage.BOX,
    NonNegative: shrinkage.BOX,
    L1: shrinkage.ABSOLUTE,
    SquaredNorm: shrinkage.SQUARED,
    MixedNorm21: shrinkage.EUCLIDEAN,
    SmoothNorm21: shrinkage.SMOOTH_EUCLIDEAN,
    PHuber: shrinkage.HUBER,
    SchattenNorm: shrinkage.SCHATTEN,
}
_POINTWISE = (shrinkage.BOX, shrinkage.ABSOLUTE, shrinkage.SQUARED)
_SLABS = 32


def fastest_split(term: Term, x: Array, relaxation: float) -> Split:
    cost, operator, kind = term.cost, term.operator, _KINDS.get(type(term.cost))
    plain = Split(term, relaxation)
    if not compilable(real(x)) or (isinstance(cost, L1) and cost.weights is not None):
        return plain
    if type(uncensored(cost)) in (LeastSquares, KullbackLeibler):
        assert isinstance(cost, DataTerm)
        return DataSplit(term, relaxation, cost, x.dtype) if compilable(cost.data, x) else plain
    if operator is None and kind in _POINTWISE:
        operator = Stencil([{(0,) * x.ndim: 1.0}], x.shape)
    if kind is None or not isinstance(operator, Stencil):
        return plain
    stencil = operator.within(max(cost.axes - 1, 0)) if isinstance(cost, PHuber) else operator
    if stencil is None or not stencil.compiles_for(real(x)):
        return plain
    if is_complex(x) and kind in (shrinkage.BOX, shrinkage.SCHATTEN):
        return plain
    if kind == shrinkage.SCHATTEN and len(operator.filters) not in (3, 6):
        return plain
    return StencilSplit(term, relaxation, stencil, kind, x)


class DataSplit(Split):
    """Least squares or Kullback-Leibler, behind any operator."""

    def __init__(self, term: Term, relaxation: float, cost: DataTerm, dtype: np.dtype) -> None:
        super().__init__(term, relaxation)
        self.data = flat(cost.data.astype(dtype, copy=False))
        weights = np.ones_like(self.data) if cost.weights is None else cost.weights
        if isinstance(cost, Censored):  # The kernel knows a lower bound by the sign of its weight.
            weights, cost = np.where(cost.at_least, -weights, weights), cost.term
        self.weights = flat(weights.astype(dtype, copy=False))
        self.poisson = isinstance(cost, KullbackLeibler)
        background = getattr(cost, "background", 0.0)
        level = isinstance(background, float)
        self.background = background if level else 0.0
        self.backgrounds = np.zeros(0, dtype) if level else flat(np.asarray(background, dtype))

    def reflect(self, value: Array) -> Array:
        out, step = flat(value), self.stepper()
        in_pieces(lambda piece: step(out[piece], piece), out.size)
        return out.reshape(value.shape)

    def stepper(self) -> Callable[[np.ndarray, slice], None]:
        """One `reflect`, as a function that does it in place for a piece of the flat array."""
        numbers = [*self._take_step(), self.relaxation, self.penalty, self.background]
        self.state.carry = np.ascontiguousarray(self.state.carry)
        arrays = flat(self.state.carry), self.data, self.weights, self.backgrounds
        parameters = np.array(numbers, self.data.dtype)
        return lambda value, at: _data_step(
            value, *(a[at] for a in arrays), parameters, self.poisson
        )


class StencilSplit(Split):
    """A norm or a box behind finite differences. Lx, z and u never exist as whole arrays.

    The `stencil` is for one of the real arrays that x is made of: its real and imaginary parts, or
    the frames that a norm spans.
    """

    def __init__(
        self, term: Term, relaxation: float, stencil: Stencil, kind: int, x: Array
    ) -> None:
        super().__init__(term, relaxation)
        dtype, cost = x.real.dtype, term.cost
        arrays = x.size * (1 + is_complex(x)) // math.prod(stencil.in_shape)
        shape, taps, c = stencil.table(dtype, arrays)
        components = arrays * len(stencil.filters)
        # One loop applies several taps: those of one component, and those that add to one place.
        self.table = shape, *_grouped(taps, c, taps[:, :1], 4), *_grouped(taps, c, taps[:, 1:], 3)
        self.kind = shrinkage.HUBER if kind == shrinkage.ABSOLUTE and arrays > 1 else kind
        self.members = components if isinstance(cost, PHuber) and cost.axes else arrays
        self.weights, self._lead = np.zeros(0, dtype), int(term.operator is not None)
        if isinstance(cost, PHuber) and cost.weights is not None:
            groups = (components // self.members, *stencil.in_shape)
            self.weights = flat(np.broadcast_to(np.asarray(cost.weights, dtype), groups))
        # A slab adds to the rims of its neighbours, so the even ones run first and then the odd.
        # The slabs do not depend on the number of threads, and so neither does the result.
        length, reach = stencil.in_shape[0], max(1, int(abs(taps[:, 1]).max()))
        most = min(_SLABS, max(x.size // GRAIN * 2, 2))
        slabs = min(most, length // (4 * reach) * 2) or 1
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
        return [step, getattr(cost, "mu", 0.0), self.members]

    def _carried(self, value: Array) -> Array:
        return np.stack([value.real, value.imag], self._lead) if is_complex(value) else value

    def push(self, x: Array, target: Array) -> Array:
        step, rescale = self._take_step()
        source = np.stack([x.real, x.imag]) if is_complex(x) else x
        prox = np.array(self._prox_parameters(step), source.dtype)
        factors = np.array([self.relaxation, rescale, self.penalty], source.dtype)
        self.state.carry = np.ascontiguousarray(self.state.carry)
        out = np.zeros(source.size, source.dtype) if is_complex(x) else flat(target)
        arrays = (flat(source), flat(self.state.carry), out, self.weights)
        shared = (*arrays, *self.table, self.kind, prox, factors)
        for slabs in self.rounds:
            parallel_map(lambda slab: _stencil_step(*shared, *slab), slabs, x.size)
        if is_complex(x):
            target.real += out[: x.size].reshape(x.shape)
            target.imag += out[x.size :].reshape(x.shape)
            return target
        return out.reshape(x.shape)


def _grouped(
    taps: np.ndarray, c: np.ndarray, keys: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The taps and their weights, in runs of `size` that share a key. Weights of 0 fill a run."""
    alike: dict[tuple[int, ...], list[int]] = {}
    for tap, key in enumerate(keys.tolist()):
        alike.setdefault(tuple(key), []).append(tap)
    runs = [same[i : i + size] for same in alike.values() for i in range(0, len(same), size)]
    order = [run[min(k, len(run) - 1)] for run in runs for k in range(size)]
    return taps[order], np.where([k < len(run) for run in runs for k in range(size)], c[order], 0)


@kernel
def _data_step(
    value: np.ndarray,
    carry: np.ndarray,
    data: np.ndarray,
    weights: np.ndarray,
    backgrounds: np.ndarray,
    parameters: np.ndarray,
    poisson: bool,
) -> None:
    f = value.dtype.type
    step, rescale, relaxation, penalty, level = parameters
    for i in range(value.size):
        t, local_step = carry[i] + relaxation * value[i], step * abs(weights[i])
        if poisson:
            background = backgrounds[i] if backgrounds.size else level
            half, product = f(0.5) * (t + background - local_step), local_step * data[i]
            far = abs(half) + np.sqrt(half * half + product)
            root = far if half >= 0 else product / far
            z = root - background if local_step > 0 else t
        else:
            z = (t + local_step * data[i]) / (f(1) + local_step)
        z = t if weights[i] < 0 and t > z else z
        u = (t - z) * rescale
        carry[i] = u + (f(1) - relaxation) * z
        value[i] = penalty * (z - u)


@kernel
def _stencil_step(
    x: np.ndarray,
    carry: np.ndarray,
    target: np.ndarray,
    weights: np.ndarray,
    shape: np.ndarray,
    taps: np.ndarray,
    c: np.ndarray,
    back_taps: np.ndarray,
    back_c: np.ndarray,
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
    size, width = shape[0] * shape[1] * shape[2], shape[2]
    components = carry.size // size
    for line in range(first * shape[1], last * shape[1]):
        plane, row = divmod(line, shape[1])
        for start in range(0, width, BLOCK):
            n, here = min(BLOCK, width - start), line * width + start
            for tap in range(0, c.size, 4):
                k, place = taps[tap, 0], (plane, row, start)
                if tap and taps[tap - 1, 0] == k:  # A filter of more than four taps goes on.
                    _gather(t, t, k * BLOCK, x, shape, taps, c, tap, place, n, relaxation)
                else:
                    _gather(t, carry, k * size + here, x, shape, taps, c, tap, place, n, relaxation)
            for k in range(components):
                move(z, k * BLOCK, t, k * BLOCK, n)
            if kind == shrinkage.HUBER:
                shrink_groups(z, components, n, prox, weights, here)
            else:
                # Whole vectors: a few leftover places would cost as much as the rest of a row.
                shrink(kind, z, components, (n + 15) // 16 * 16, prox)
            for k in range(components):
                a, b = uint64(k * BLOCK), uint64(k * size + here)
                for i in range(uint64(n)):
                    u = (t[a + i] - z[a + i]) * rescale
                    carry[b + i] = u + keep * z[a + i]
                    z[a + i] = penalty * (z[a + i] - u)
            for tap in range(0, back_c.size, 3):
                base, column = locate(shape, back_taps, tap, plane, row, start)
                head = min(n, width - column)
                _scatter(target, base + column, z, 0, head, back_taps, back_c, tap)
                if head < n:
                    _scatter(target, base, z, head, n - head, back_taps, back_c, tap)


@subkernel
def _gather(
    block: np.ndarray,
    given: np.ndarray,
    at: int,
    x: np.ndarray,
    shape: np.ndarray,
    taps: np.ndarray,
    c: np.ndarray,
    tap: int,
    place: tuple[int, int, int],
    n: int,
    factor: float,
) -> None:
    """A component of the block is `given` from `at` on, plus `factor` times four taps on x."""
    plane, row, start = place
    c0, c1, c2, c3 = factor * c[tap], factor * c[tap + 1], factor * c[tap + 2], factor * c[tap + 3]
    row0, x0 = locate(shape, taps, tap, plane, row, start)
    row1, x1 = locate(shape, taps, tap + 1, plane, row, start)
    row2, x2 = locate(shape, taps, tap + 2, plane, row, start)
    row3, x3 = locate(shape, taps, tap + 3, plane, row, start)
    done, width = 0, shape[2]
    while done < n:  # In stretches, each of which ends where a tap wraps around.
        m = min(n - done, width - max(x0, x1, x2, x3))
        a, b = uint64(taps[tap, 0] * BLOCK + done), uint64(at + done)
        p, q, r, s = uint64(row0 + x0), uint64(row1 + x1), uint64(row2 + x2), uint64(row3 + x3)
        for i in range(uint64(m)):
            taken = c0 * x[p + i] + c1 * x[q + i] + c2 * x[r + i] + c3 * x[s + i]
            block[a + i] = given[b + i] + taken
        done, x0, x1, x2, x3 = done + m, x0 + m, x1 + m, x2 + m, x3 + m
        x0, x1, x2, x3 = x0 * (x0 < width), x1 * (x1 < width), x2 * (x2 < width), x3 * (x3 < width)


@subkernel
def _scatter(
    target: np.ndarray,
    at: int,
    block: np.ndarray,
    start: int,
    n: int,
    taps: np.ndarray,
    c: np.ndarray,
    tap: int,
) -> None:
    """Add three taps on the components of a block, from `start` on, to the `target` from `at`."""
    a, p = uint64(at), uint64(taps[tap, 0] * BLOCK + start)
    q, r = uint64(taps[tap + 1, 0] * BLOCK + start), uint64(taps[tap + 2, 0] * BLOCK + start)
    c0, c1, c2 = c[tap], c[tap + 1], c[tap + 2]
    for i in range(uint64(n)):
        target[a + i] += c0 * block[p + i] + c1 * block[q + i] + c2 * block[r + i]
