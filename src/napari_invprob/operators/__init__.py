"""Linear maps and their algebra: `@`, `+`, scalars, `.T` and `.norm`."""

from napari_invprob.operators.base import Identity, Operator
from napari_invprob.operators.binned import BinnedConvolution
from napari_invprob.operators.broadcast import Broadcast
from napari_invprob.operators.convolution import Convolution
from napari_invprob.operators.derivatives import Gradient, Hessian
from napari_invprob.operators.diagonal import Diagonal
from napari_invprob.operators.dictionary import Dictionary
from napari_invprob.operators.interval_wavelet import IntervalWavelet
from napari_invprob.operators.mixing import Mixing
from napari_invprob.operators.noiselet import Noiselet
from napari_invprob.operators.projector import Projector
from napari_invprob.operators.spectral import DFT, RealValued
from napari_invprob.operators.wavelet import WaveletDetails
from napari_invprob.operators.window import Crop, Pad

__all__ = [
    "DFT",
    "BinnedConvolution",
    "Broadcast",
    "Convolution",
    "Crop",
    "Diagonal",
    "Dictionary",
    "Gradient",
    "Hessian",
    "Identity",
    "IntervalWavelet",
    "Mixing",
    "Noiselet",
    "Operator",
    "Pad",
    "Projector",
    "RealValued",
    "WaveletDetails",
]
