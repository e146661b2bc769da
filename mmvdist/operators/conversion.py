"""Other libraries' matrices and operators, as ours."""

from typing import Any

from mmvdist.errors import InputError
from mmvdist.operators.base import Operator
from mmvdist.operators.foreign import Foreign
from mmvdist.operators.matrix import Matrix, SparseMatrix


def as_operator(thing: Any) -> Operator:
    """An operator from a dense or sparse matrix, or from a SciPy or PyLops `LinearOperator`."""
    if isinstance(thing, Operator):
        return thing
    if hasattr(thing, "tocoo"):
        return SparseMatrix(thing)
    if hasattr(thing, "rmatvec"):
        return Foreign(thing)
    if callable(thing):
        raise InputError("a function has no shape: wrap it as operators.Function(function, shape)")
    return Matrix(thing)
