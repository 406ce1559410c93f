"""The regularizers that have no formula: the trained network, and a user's denoiser."""

from typing import ClassVar

from napari_invprob.arrays import Shape
from napari_invprob.costs import Cost
from napari_invprob.costs.implicit import Denoise, Denoised, Unrolled
from napari_invprob.jobs.components.regularizers import Regularizer, Scales, Spacing

# The noise that a denoiser is told, over the size of the detail that is worth keeping. Blurred
# noise passes for detail at its own level: at 2, non-local means loses 2 to 5 dB.
_LEVEL = 8


class Learned(Regularizer):
    """A network trained on drawn specimens. It is worth up to twice the light, but in dim images
    it may join or invent fine detail: see the layer 'prior'. Not for wide-field stacks."""

    name = "learned"
    label = "Learned"
    trained = True

    def cost(self, shape: Shape, spacing: Spacing, scales: Scales) -> Cost:
        """A stand-in. The network needs the data and the PSF, so a `Problem` makes the real one."""
        return Unrolled(lambda weight: iter(()), 0)


class Denoiser(Regularizer):
    """A function from an image and its noise level to a cleaner image."""

    denoise: ClassVar[Denoise]

    def cost(self, shape: Shape, spacing: Spacing, scales: Scales) -> Cost:
        return Denoised(type(self).denoise, _LEVEL * scales.detail, len(spacing))


Regularizer.register(Learned)
