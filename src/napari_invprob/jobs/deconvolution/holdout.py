"""How well a blur explains a volume: half of the photons are deconvolved, and the other half judge.

The misfit of the photons that were deconvolved would always favour a sharper PSF, which follows
more of their noise.
"""

import numpy as np

from napari_invprob.compute import kernel
from napari_invprob.estimation.splitting import split_counts
from napari_invprob.operators import Operator
from napari_invprob.steps import Steps


class HeldOutPhotons:
    """`counts` are NaN where unmeasured, and hold a `background` that no blur accounts for."""

    def __init__(self, counts: np.ndarray, background: float) -> None:
        self.measured = np.isfinite(counts).astype(np.float32)
        self.used, judge = split_counts(np.maximum(np.nan_to_num(counts), 0))
        self.judge, self.background = _stabilised(judge), np.float32(background / 2)

    def residuals(self, blur: Operator, iterations: int) -> Steps[list[np.ndarray]]:
        """The misfit of the other half, in units of its noise, after each step of Richardson-Lucy.

        The steps have Nesterov's momentum. Unlike one that is estimated on the way, it leaves the
        misfit a smooth function of the blur.
        """
        seen = blur.adjoint(self.measured)
        rate = (1 / np.maximum(seen, 0.01 * seen.max())).ravel()
        level = np.sum(self.used) / np.sum(self.measured) - self.background
        x = np.full(blur.in_shape, max(level, 0.01), np.float32)
        ahead = x.copy()
        found: list[np.ndarray] = []
        for step in range(iterations):
            expected = np.maximum(blur(ahead), 1e-3) + self.background
            misfit = self.measured * (self.judge - _stabilised(expected))
            # Momentum makes the path ripple, which a running mean takes out.
            found.append(0.7 * found[-1] + 0.3 * misfit if found else misfit)
            descent = blur.adjoint(self.used / expected - self.measured)
            _advance(x.ravel(), ahead.ravel(), descent.ravel(), rate, np.float32(step / (step + 3)))
            yield
        return found


def _stabilised(counts: np.ndarray) -> np.ndarray:
    """Anscombe's transform, after which the noise has a variance of one."""
    return 2 * np.sqrt(counts + np.float32(3 / 8))


@kernel
def _advance(
    x: np.ndarray, ahead: np.ndarray, descent: np.ndarray, rate: np.ndarray, momentum: float
) -> None:
    f = np.float32
    for i in range(x.size):
        new = max(ahead[i] * (f(1) + rate[i] * descent[i]), f(1e-6))
        ahead[i] = new * (f(1) + momentum * (min(max(new / x[i], f(0.2)), f(2)) - f(1)))
        x[i] = new
