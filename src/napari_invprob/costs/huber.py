"""The ℓp pseudo-norm, rounded off at zero."""

from napari_invprob.arrays import Array, floating, like, mean, namespace, total
from napari_invprob.costs.base import Cost
from napari_invprob.costs.norms import kept_share, lengths
from napari_invprob.errors import InputError


class PHuber(Cost):
    """Σ weights · h(r), where h(r) is rᵖ − (1 − p/2) μᵖ from μ on, and (p/2) μᵖ⁻² r² below.

    r is the length of the vector that spans the first `axes` axes. Of a gradient, 1 gives the
    isotropic TVp of Hawe, Kleinsteuber and Diepold, "Cartoon-like image reconstruction via
    constrained ℓp-minimization" (equations 10 and 11), and 0 the anisotropic one; 2 also joins the
    frames or channels along the image's first axis. Only p = 1 is convex, and has a prox.

    >>> round(PHuber(p=0.5, mu=1e-12, axes=0)(np.array([4.0, -9])), 3)
    5.0
    """

    def __init__(
        self, p: float = 1.0, mu: float = 0.0, axes: int = 1, weights: Array | None = None
    ) -> None:
        if not 0 < p <= 1:
            raise InputError(f"p must be above 0 and at most 1, not {p:g}. Try 0.7.")
        if not (mu > 0 or (mu == 0 and p == 1)):
            raise InputError(f"The smoothing μ must be positive, or zero with p = 1, not {mu:g}.")
        self.p, self.mu, self.axes = float(p), float(mu), axes
        self.weights = None if weights is None else floating(weights)
        self.smooth, self.proximable, self.concave = mu > 0, p == 1, p < 1
        self.graduated = p < 1
        if self.smooth and weights is None:
            self.lipschitz = p * mu ** (p - 2)

    def smoothed(self, mu: float) -> PHuber:
        return PHuber(self.p, mu, self.axes, self.weights)

    def _weighted(self, values: Array) -> Array:
        return values if self.weights is None else like(self.weights, values) * values

    def _value_and_slope(self, x: Array) -> tuple[float, Array]:
        """The slope is h′(r) / r."""
        r = lengths(x, self.axes)
        far = namespace(r).maximum(r, like(self.mu, r))
        power = far**self.p
        slope = self._weighted(power / (far * far))
        # Beyond μ the last term is rᵖ, and below it the first two cancel.
        values = (1 - self.p / 2) * self._weighted(
            power - self.mu**self.p
        ) + self.p / 2 * slope * r * r
        return total(values), self.p * slope

    def __call__(self, x: Array) -> float:
        if self.smooth:
            return self._value_and_slope(x)[0]
        return total(self._weighted(lengths(x, self.axes)))

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        if not self.smooth:
            return super().value_and_gradient(x)
        value, slope = self._value_and_slope(x)
        return value, slope * x

    def prox(self, x: Array, step: float) -> Array:
        if not self.proximable:
            return super().prox(x, step)
        reach = step if self.weights is None else step * like(self.weights, x)
        return x * kept_share(lengths(x, self.axes), reach, self.mu)

    def majorant(self, x: Array, ease: float = 0.0) -> PHuber:
        """As `ease` goes from 0 to 1, the length under which all vectors weigh alike rises in equal
        ratios from μ to the longest."""
        r = lengths(x, self.axes)
        floor = self.mu * max(float(namespace(r).max(r)) / self.mu, 1) ** ease
        far = namespace(r).maximum(r, like(floor, r))
        return PHuber(1.0, self.mu, self.axes, self._weighted(self.p * far ** (self.p - 1)))

    def curvature(self, x: Array) -> float | None:
        length = mean(lengths(x, self.axes)) + self.mu
        weight = 1.0 if self.weights is None else mean(self.weights)
        return weight * self.p * length ** (self.p - 2) if length else None
