"""The nuclear norm of a field of symmetric matrices."""

import math
from itertools import combinations

from napari_invprob.arrays import Array, compilable, is_complex, joined, namespace, real, total
from napari_invprob.costs import shrinkage
from napari_invprob.costs.norms import Norm, lengths
from napari_invprob.errors import InputError


class SchattenNorm(Norm):
    """Σ over positions of Σ |eigenvalue|, for matrices stacked as `Hessian` stacks them.

    Of a Hessian, this is the regularizer of Lefkimmiatis, Ward and Unser, "Hessian Schatten-norm
    regularization for linear inverse problems". The real and imaginary parts count apart.

    >>> round(SchattenNorm()(np.array([[2.0], [-3], [0]])), 6)
    5.0
    """

    def __call__(self, x: Array) -> float:
        xp = namespace(x)
        if is_complex(x):
            return self(xp.real(x)) + self(xp.imag(x))
        if x.shape[0] == 3:
            a, b, c = (x[k, ...] for k in range(3))
            return total(xp.maximum(abs(a + b), xp.sqrt((a - b) ** 2 + 2 * c * c)))
        if x.shape[0] == 6 and compilable(x):
            return shrinkage.nuclear_norm_3d(x)
        return total(abs(xp.linalg.eigvalsh(_matrices(x))))

    def prox(self, x: Array, step: float) -> Array:
        if is_complex(x):
            return joined(self.prox(real(x), step), self.prox(namespace(x).imag(x), step))
        if x.shape[0] in (3, 6) and compilable(x):
            return shrinkage.prox(shrinkage.SCHATTEN, x, step)
        if x.shape[0] in (3, 6):  # A device's `eigh` is slow for millions of small matrices.
            return x - (_clipped_2d if x.shape[0] == 3 else _clipped_3d)(x, step)
        xp = namespace(x)
        values, vectors = xp.linalg.eigh(_matrices(x))
        values = values - xp.clip(values, -step, step)
        shrunk = (vectors * values[..., None, :]) @ xp.matrix_transpose(vectors)
        return xp.stack([shrunk[..., i, j] * scale for i, j, scale in _entries(x.shape[0])])

    def curvature(self, x: Array) -> float | None:
        value = total(lengths(x))  # The Frobenius norm is near enough, and cheaper.
        return self._positions(x) / value if value else None


def _clipped_2d(x: Array, limit: float) -> Array:
    """The matrices with their eigenvalues, centre ± radius, clipped to ± `limit`."""
    xp, (a, b, c) = namespace(x), (x[k, ...] for k in range(3))
    centre, half = (a + b) / 2, (a - b) / 2
    radius = xp.sqrt(half * half + c * c / 2)
    upper, lower = (xp.clip(value, -limit, limit) for value in (centre + radius, centre - radius))
    centre, slope = (upper + lower) / 2, (upper - lower) / xp.clip(2 * radius, 1e-30, None)
    return xp.stack([centre + slope * half, centre - slope * half, slope * c])


def _clipped_3d(x: Array, limit: float) -> Array:
    """The same, as Newton's interpolating polynomial on the eigenvalues, which Viète's formula
    gives. `shrinkage._schatten_3d` is its compiled form."""
    xp, root = namespace(x), math.sqrt(2)
    mean = (x[0, ...] + x[1, ...] + x[2, ...]) / 3
    a, b, c = (x[k, ...] - mean for k in range(3))
    ab, ac, bc = (x[k, ...] / root for k in range(3, 6))
    p = xp.sqrt((a * a + b * b + c * c + 2 * (ab * ab + ac * ac + bc * bc)) / 6)
    unit = 1 / xp.clip(p, 1e-18, None)
    d, e, f, de, df, ef = (entry * unit for entry in (a, b, c, ab, ac, bc))
    det = d * e * f + 2 * de * df * ef - d * ef * ef - e * df * df - f * de * de
    angle = xp.acos(xp.clip(det / 2, -1.0, 1.0)) / 3
    l1, l2, l3 = (2 * p * xp.cos(angle + k * 2 * math.pi / 3) for k in (0, 2, 1))
    c1, c2, c3 = (xp.clip(mean + value, -limit, limit) for value in (l1, l2, l3))
    tiny = 1e-12 * limit or 1e-30
    upper = xp.clip((c1 - c2) / xp.clip(l1 - l2, tiny, None), 0.0, 1.0)
    lower = xp.clip((c2 - c3) / xp.clip(l2 - l3, tiny, None), 0.0, 1.0)
    bend = (upper - lower) / xp.clip(l1 - l3, tiny, None)
    slope, a, b, c = upper - bend * (l1 - l2), a - l2, b - l2, c - l2
    return xp.stack(
        [
            c2 + slope * a + bend * (a * a + ab * ab + ac * ac),
            c2 + slope * b + bend * (ab * ab + b * b + bc * bc),
            c2 + slope * c + bend * (ac * ac + bc * bc + c * c),
            root * (slope * ab + bend * (ab * (a + b) + ac * bc)),
            root * (slope * ac + bend * (ac * (a + c) + ab * bc)),
            root * (slope * bc + bend * (bc * (b + c) + ab * ac)),
        ]
    )


def _entries(count: int) -> list[tuple[int, int, float]]:
    """Row, column and factor of each stacked component."""
    order = math.isqrt(2 * count)
    if order * (order + 1) != 2 * count:
        raise InputError(f"{count} components are no symmetric matrix. Apply this to a Hessian.")
    diagonal = [(i, i, 1.0) for i in range(order)]
    return diagonal + [(i, j, math.sqrt(2)) for i, j in combinations(range(order), 2)]


def _matrices(x: Array) -> Array:
    xp = namespace(x)
    entry = {}
    for k, (i, j, scale) in enumerate(_entries(x.shape[0])):
        entry[i, j] = entry[j, i] = x[k, ...] / scale
    order = range(math.isqrt(len(entry)))
    return xp.stack([xp.stack([entry[i, j] for j in order], axis=-1) for i in order], axis=-2)
