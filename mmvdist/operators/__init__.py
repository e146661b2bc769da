"""Linear maps, matrix-free. Compose them with `@`, scale them with `*`, and take `.H`."""

from mmvdist.operators.algebra import Stack
from mmvdist.operators.annihilation import PolynomialAnnihilation
from mmvdist.operators.base import Operator, adjoint_error
from mmvdist.operators.conversion import as_operator
from mmvdist.operators.convolution import Convolution
from mmvdist.operators.difference import Difference
from mmvdist.operators.fourier import DCT, Fourier
from mmvdist.operators.function import Function
from mmvdist.operators.matrix import Identity
from mmvdist.operators.nufft import NUFFT
from mmvdist.operators.sensitivities import Sensitivities
from mmvdist.operators.undecimated import UndecimatedWavelet
from mmvdist.operators.wavelet import Wavelet

__all__ = [
    "DCT",
    "NUFFT",
    "Convolution",
    "Difference",
    "Fourier",
    "Function",
    "Identity",
    "Operator",
    "PolynomialAnnihilation",
    "Sensitivities",
    "Stack",
    "UndecimatedWavelet",
    "Wavelet",
    "adjoint_error",
    "as_operator",
]
