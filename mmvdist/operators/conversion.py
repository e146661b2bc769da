"""Conversion of other libraries' matrices and operators to `Operator`, and their test."""

from typing import Any

import numpy as np

from mmvdist.arrays import Shape
from mmvdist.errors import InputError
from mmvdist.operators.base import Operator, apply_each
from mmvdist.operators.foreign import Foreign
from mmvdist.operators.matrix import Matrix, SparseMatrix


def as_operator(thing: Any) -> Operator:
    """The operator x ↦ M x, for a matrix M or another library's linear operator.

    Source: Ravasi and Vasconcelos (2020), "PyLops: a linear-operator Python library for scalable
    algebra and optimization", SoftwareX 11, describes the `matvec` and `rmatvec` interface.

    Args:
        thing: A dense or SciPy sparse matrix of shape (m, n), which maps (n,) to (m,); a SciPy or
            PyLops `LinearOperator` with an adjoint, where PyLops' `dims` and `dimsd` give the
            shapes; or an `Operator`, which is returned as it is.

    Examples:
        >>> sums = ops.as_operator(np.array([[1.0, 1.0, 0.0], [0.0, 1.0, 1.0]]))
        >>> sums @ np.array([1.0, 2.0, 3.0])
        array([3., 5.])
        >>> sums.H @ np.array([1.0, 1.0])
        array([1., 2., 1.])
    """
    if isinstance(thing, Operator):
        return thing
    if hasattr(thing, "tocoo"):
        return SparseMatrix(thing)
    if hasattr(thing, "rmatvec"):
        return Foreign(thing)
    if callable(thing):
        raise InputError("a function has no shape: wrap it as operators.Function(function, shape)")
    return Matrix(thing)


def adjoint_error(operator: Any, seed: int = 0) -> float:
    """The dot test: how far ⟨A x, y⟩ is from ⟨x, Aᴴ y⟩ for random x and y.

    The difference is divided by the usual size of these products, so a right adjoint gives
    rounding error, and a wrong one gives a number near 1.

    Source: Claerbout (1992), "Earth Soundings Analysis: Processing versus Inversion", where it is
    called the dot-product test.

    Args:
        operator: An operator, or anything that `as_operator` takes.
        seed: The seed of the random x and y.

    Examples:
        >>> ops.adjoint_error(ops.Difference(8)) < 1e-12
        True

        A shift is not its own adjoint:

        >>> from scipy.sparse.linalg import LinearOperator
        >>> def shift(x):
        ...     return np.roll(x, 1)
        >>> ops.adjoint_error(LinearOperator((50, 50), matvec=shift, rmatvec=shift)) > 0.1
        True
    """
    operator, rng = as_operator(operator), np.random.default_rng(seed)

    def random(shape: Shape) -> np.ndarray:
        real, imaginary = rng.standard_normal((2, 3, *shape))
        return real + 1j * imaginary if operator.is_complex else real

    x, y = random(operator.in_shape), random(operator.out_shape)
    ax, ahy = apply_each(operator, x), apply_each(operator.H, y)
    # Three draws of x and three of y give nine pairs to compare.
    x, y, ax, ahy = (draws.reshape(3, -1) for draws in (x, y, ax, ahy))
    gaps = ax.conj() @ y.T - x.conj() @ ahy.T
    usual = max(np.linalg.norm(ax), np.linalg.norm(ahy), np.finfo(float).tiny)
    return float(np.linalg.norm(gaps) / usual / np.sqrt(3))
