"""The Gaussian of x given the weights, which every method solves with."""

from mmvdist.linalg.blas_threads import one_thread
from mmvdist.linalg.cg import Accuracy
from mmvdist.linalg.gaussian import Gaussian, WhiteNoise
from mmvdist.linalg.group import Group
from mmvdist.linalg.ratios import change, ratio

__all__ = ["Accuracy", "Gaussian", "Group", "WhiteNoise", "change", "one_thread", "ratio"]
