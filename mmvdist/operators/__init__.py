"""Linear maps, matrix-free. Compose them with `@`, scale them with `*`, and take `.H`."""

from mmvdist.operators.algebra import Stack
from mmvdist.operators.base import Operator, adjoint_error
from mmvdist.operators.conversion import as_operator
from mmvdist.operators.convolution import Convolution
from mmvdist.operators.difference import Difference
from mmvdist.operators.fourier import DCT, Fourier
from mmvdist.operators.function import Function
from mmvdist.operators.matrix import Identity
from mmvdist.operators.wavelet import Wavelet

__all__ = [
    "DCT",
    "Convolution",
    "Difference",
    "Fourier",
    "Function",
    "Identity",
    "Operator",
    "Stack",
    "Wavelet",
    "adjoint_error",
    "as_operator",
]
