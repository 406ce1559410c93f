"""The prior of wavelet coefficients, with weights that are fitted to each sub-band."""

import numpy as np
from scipy import optimize

from napari_invprob.arrays import Array, floating, like, mean, namespace, total
from napari_invprob.costs.base import Cost
from napari_invprob.errors import InputError


class L1Lp(Cost):
    """Σ χ|x| + ω|x|ᵖ, for p of 1.5, 2 or 3. χ and ω are numbers or arrays.

    Chaux et al., "A variational formulation for frame-based inverse problems".

    >>> L1Lp(chi=1, omega=0.5, p=2)(np.array([-4.0]))
    12.0
    """

    proximable = pointwise = True

    def __init__(self, chi: Array, omega: Array, p: float = 1.5) -> None:
        self.chi, self.omega, self.p = floating(chi), floating(omega), p
        if p not in (1.5, 2, 3):
            raise InputError(f"The exponent must be 1.5, 2 or 3, not {p}.")
        if not all(namespace(w).all(w >= 0) for w in (self.chi, self.omega)):
            raise InputError("The weights χ and ω must not be negative.")

    def __call__(self, x: Array) -> float:
        size = abs(x)
        return total(like(self.chi, x) * size + like(self.omega, x) * size**self.p)

    def prox(self, x: Array, step: float) -> Array:
        xp, omega = namespace(x), step * like(self.omega, x)
        u = xp.clip(abs(x) - step * like(self.chi, x), 0, None)
        # The roots are in the forms that do not cancel, and that hold at ω = 0.
        if self.p == 2:
            return xp.sign(x) * u / (1 + 2 * omega)
        if self.p == 3:
            return xp.sign(x) * 2 * u / (1 + xp.sqrt(1 + 12 * omega * u))
        half = 0.75 * omega + xp.finfo(x.dtype).smallest_normal
        return xp.sign(x) * (u / (half + xp.sqrt(half * half + u))) ** 2

    def curvature(self, x: Array) -> float | None:
        size = mean(abs(x))
        return self(x) / total(abs(x)) / size if size else None


def fitted_weights(values: np.ndarray, p: float) -> tuple[float, float]:
    """The likeliest χ and ω, if the density of `values` goes as exp(−χ|x| − ω|x|ᵖ)."""
    scale = float(np.mean(abs(values), dtype=float))
    moments = np.array([1.0, np.mean((abs(values) / scale) ** p, dtype=float)])
    t = np.geomspace(1e-6, 1e3, 2000)
    powers = np.stack([t, t**p])

    def surprise(weights: np.ndarray) -> tuple[float, np.ndarray]:
        density = np.exp(-weights @ powers)
        mass = np.trapezoid(density, t)
        return weights @ moments + np.log(mass), moments - np.trapezoid(powers * density, t) / mass

    chi, omega = optimize.minimize(surprise, [0.5, 0.3], jac=True, bounds=[(0, 50)] * 2).x
    return chi / scale, omega / scale**p
