"""Maps and their algebra: `@`, `+`, scalars and powers; for linear ones also `.T` and `.norm`."""

from napari_invprob.operators.base import Identity, Operator
from napari_invprob.operators.binned import BinnedConvolution
from napari_invprob.operators.broadcast import Broadcast, Summation
from napari_invprob.operators.convolution import Convolution
from napari_invprob.operators.derivatives import Gradient, Hessian
from napari_invprob.operators.diagonal import Diagonal
from napari_invprob.operators.dictionary import Dictionary
from napari_invprob.operators.interval_wavelet import IntervalWavelet
from napari_invprob.operators.map import Map
from napari_invprob.operators.matrix import Matrix, Rotation
from napari_invprob.operators.mixing import Mixing
from napari_invprob.operators.noiselet import Noiselet
from napari_invprob.operators.pointwise import Modulus, Reciprocal, Sqrt, SquaredModulus
from napari_invprob.operators.projector import Projector
from napari_invprob.operators.sampling import Downsample, Permute, Reshape, Selection
from napari_invprob.operators.spectral import DCT, DFT, RealValued
from napari_invprob.operators.stacked import stack
from napari_invprob.operators.wavelet import WaveletDetails
from napari_invprob.operators.window import Crop, Pad

__all__ = [
    "DCT",
    "DFT",
    "BinnedConvolution",
    "Broadcast",
    "Convolution",
    "Crop",
    "Diagonal",
    "Dictionary",
    "Downsample",
    "Gradient",
    "Hessian",
    "Identity",
    "IntervalWavelet",
    "Map",
    "Matrix",
    "Mixing",
    "Modulus",
    "Noiselet",
    "Operator",
    "Pad",
    "Permute",
    "Projector",
    "RealValued",
    "Reciprocal",
    "Reshape",
    "Rotation",
    "Selection",
    "Sqrt",
    "SquaredModulus",
    "Summation",
    "WaveletDetails",
    "stack",
]
