"""The regularizers that join the frames of a series."""

from typing import Any, Literal

import numpy as np
from scipy import ndimage

from napari_invprob import costs
from napari_invprob.arrays import Shape
from napari_invprob.costs.norms import lengths
from napari_invprob.costs.subbands import fitted_weights
from napari_invprob.jobs.components.regularizers import Regularizer, Scales, Spacing, Unregularized
from napari_invprob.operators import Gradient, IntervalWavelet, Mixing, Operator
from napari_invprob.settings import setting


class JointVariation(Regularizer):
    """Total variation with edges that all frames share. Time courses that are common in the data
    cost less than rare ones."""

    name = "joint-tv"
    label = "Joint TV"
    joins_frames = True

    adaptation: Literal["pilot", "none"] = setting(
        "pilot",
        "Adaptation",
        "'pilot' spares the high edges of a first reconstruction. Without it, small and bright"
        " structures such as arteries are flattened.",
        advanced=True,
    )

    def guide(self) -> Regularizer | None:
        return JointVariation(adaptation="none") if self.adaptation == "pilot" else None

    def cost(self, shape: Shape, spacing: Spacing, scales: Scales) -> costs.Cost:
        slopes: Operator = Gradient(shape, range(-len(spacing), 0), spacing)
        axes, weights = 1 + len(shape) - len(spacing), None
        if scales.mixing is not None:
            slopes = slopes @ Mixing(scales.mixing, shape)
        if scales.pilot is not None:
            heights = ndimage.gaussian_filter(lengths(slopes(scales.pilot), axes), 0.7)
            weights = 1 / (1 + heights / (3 * heights.mean() or 1.0))
        return costs.PHuber(axes=axes, weights=weights) @ slopes

    def unit(self, scales: Scales) -> float:
        return 1.6 if self.guide() else 1.0


class WaveletFrame(Regularizer):
    """ℓ1 + ℓp on an orthonormal wavelet in space and time, with weights for each sub-band that are
    fitted to a pilot by MLEM. At a fixed λ of 1, it is the prior of Pustelnik et al."""

    name = "wavelet-frame"
    label = "Wavelet frame"
    joins_frames = True

    exponent: float = setting(1.5, "Exponent", "p of ℓ1 + ℓp: 1.5, 2 or 3.", advanced=True)

    def model_post_init(self, context: Any) -> None:
        costs.L1Lp(0.0, 0.0, self.exponent)  # Checks it.

    def guide(self) -> Regularizer:
        return Unregularized()

    def _weights(self, frame: IntervalWavelet, scales: Scales) -> np.ndarray:
        weights = np.ones((2, *frame.in_shape), np.float32)
        if scales.pilot is not None:
            coefficients = frame(scales.pilot)
            for band in frame.bands:
                # A band with nothing in it is given a little, or its weight would be infinite.
                values = abs(coefficients[band]) + np.float32(1e-6 * scales.contrast)
                weights[0][band], weights[1][band] = fitted_weights(values, self.exponent)
        return weights

    def cost(self, shape: Shape, spacing: Spacing, scales: Scales) -> costs.Cost:
        frame = IntervalWavelet(shape, [1] * (len(shape) - 2) + [2, 2])
        chi, omega = self._weights(frame, scales)
        return costs.L1Lp(chi, omega, self.exponent) @ frame

    def unit(self, scales: Scales) -> float:
        return scales.contrast / 30
