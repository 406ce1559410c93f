"""Data terms that a few gross errors, such as hot pixels and cosmic rays, do not sway."""

from napari_invprob.arrays import Array, like, namespace, real, squared, total
from napari_invprob.costs.base import Cost
from napari_invprob.costs.data_term import DataTerm
from napari_invprob.costs.least_squares import LeastSquares
from napari_invprob.costs.norms import kept_share
from napari_invprob.errors import InputError
from napari_invprob.operators import Crop


class _Robust(DataTerm):
    """A function of r = |z − data| that, from `scale` on, grows more slowly than ½r²."""

    def __init__(self, data: Array, scale: float = 1.0, weights: Array | None = None) -> None:
        super().__init__(data, weights)
        if not scale > 0:
            raise InputError(f"The scale of a robust data term must be positive, not {scale}.")
        self.scale = float(scale)
        if self.smooth:
            self.lipschitz = LeastSquares(self.data, self.weights).lipschitz

    def curvature(self, x: Array) -> float | None:
        return 1.0 if self.weights is None else self.average(self.weights) or None

    def _padded(self, crop: Crop, weights: Array) -> Cost:
        return type(self)(crop.adjoint(self.data), self.scale, weights)

    def _shrunk(self, x: Array, step: float, knee: float) -> Array:
        data = like(self.data, x)
        reach = self.weighted(namespace(x).full_like(real(x), step * self.scale))
        return data + (x - data) * kept_share(abs(x - data), reach, knee)


class Huber(_Robust):
    """Σ weights · h, where h is ½r² up to r = scale, and goes on in a straight line.

    r is |z − data|, and `scale` is in the units of the data.

    >>> Huber(np.zeros(2), scale=2)(np.array([1.0, 8]))
    14.5
    """

    def __call__(self, x: Array) -> float:
        return self.value_and_gradient(x)[0]

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        misfit = x - like(self.data, x)
        r = abs(misfit)
        share = self.scale / namespace(x).clip(r, self.scale, None)
        return total(self.weighted(share * r * r * (1 - share / 2))), self.weighted(share * misfit)

    def prox(self, x: Array, step: float) -> Array:
        return self._shrunk(x, step, self.scale)


class AbsoluteDeviation(_Robust):
    """Σ weights · scale · r: the ℓ1 data term.

    r is |z − data|.

    >>> AbsoluteDeviation(np.zeros(2))(np.array([1.0, -8]))
    9.0
    """

    smooth = False

    def __call__(self, x: Array) -> float:
        return self.scale * total(self.weighted(abs(x - like(self.data, x))))

    def prox(self, x: Array, step: float) -> Array:
        return self._shrunk(x, step, 0.0)


class Cauchy(_Robust):
    """Σ weights · ½ scale² · log(1 + r² / scale²). It is not convex: a gross error hardly pulls.

    r is |z − data|, and `scale` is in the units of the data.

    >>> round(Cauchy(np.zeros(1), scale=1)(np.array([1000.0])), 1)
    6.9
    """

    proximable, graduated = False, True

    def __call__(self, x: Array) -> float:
        return self.value_and_gradient(x)[0]

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        misfit = x - like(self.data, x)
        ratio = squared(misfit) / self.scale**2
        value = self.scale**2 / 2 * total(self.weighted(namespace(x).log1p(ratio)))
        return value, self.weighted(misfit / (1 + ratio))

    def majorant(self, x: Array, ease: float = 0.0) -> Cost:
        """Weighted least squares; with `ease` up to 1, of a scale up to ten times as large."""
        ratio = squared(x - like(self.data, x)) / (self.scale * 10**ease) ** 2
        return LeastSquares(self.data, self.weighted(1 / (1 + ratio)))
