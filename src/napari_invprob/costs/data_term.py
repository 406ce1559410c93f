"""What the data terms share: measurements, and a weight for each."""

from napari_invprob.arrays import Array, floating, is_complex, like, namespace, real, size, total
from napari_invprob.costs.base import Cost
from napari_invprob.errors import InputError
from napari_invprob.operators import Crop, Diagonal, Operator


class DataTerm(Cost):
    """A weighted sum, over the measurements, of a misfit. Weight zero marks one as unmeasured."""

    smooth = proximable = True

    def __init__(self, data: Array, weights: Array | None = None) -> None:
        self.data = floating(data)
        xp = namespace(self.data)
        if not xp.all(xp.isfinite(self.data)):
            raise InputError("The data hold NaN or infinity. Replace them and give them weight 0.")
        self.weights = None if weights is None else self._fitted(weights, "weights")

    def _fitted(self, values: Array, name: str) -> Array:
        """Non-negative `values`, broadcast to the data."""
        xp, values = namespace(self.data), like(values, self.data)
        if not xp.all(xp.isfinite(values) & (values >= 0)):
            raise InputError(f"The {name} must be finite and not negative.")
        if values.shape == self.data.shape:
            return values
        try:
            return xp.broadcast_to(values, self.data.shape)
        except ValueError, RuntimeError:
            raise InputError(
                f"The {name} have shape {tuple(values.shape)}, the data {tuple(self.data.shape)}."
            ) from None

    def weighted(self, values: Array) -> Array:
        return values if self.weights is None else like(self.weights, values) * values

    def average(self, values: Array) -> float:
        """The weighted mean of one value for each measurement."""
        count = size(self.data) if self.weights is None else total(self.weights)
        return total(self.weighted(values)) / count if count else 0.0

    @property
    def fits_data(self) -> Array:  # type: ignore[override]
        return self.data

    def absorb(self, operator: Operator) -> Cost | None:
        """Through a crop, this is the same term on the larger grid, unmeasured outside. Through
        real weights, it is the same term on rescaled data."""
        ones = namespace(self.data).ones_like(real(self.data))
        if isinstance(operator, Crop):
            return self._padded(operator, operator.adjoint(self.weighted(ones)))
        if isinstance(operator, Diagonal) and not is_complex(operator.weights):
            factors = like(operator.weights, ones) * ones
            return self._rescaled(factors, namespace(ones).where(factors == 0, ones, factors))
        return super().absorb(operator)

    def _rescaled(self, factors: Array, divisors: Array) -> Cost | None:
        """The term for z, but for a constant, if this is the one for factors · z."""
        return None

    def _padded(self, crop: Crop, weights: Array) -> Cost:
        return type(self)(crop.adjoint(self.data), weights=weights)
