"""Eight floats that kernels add, subtract and multiply as one number, in a vector register.

Numba finds vector instructions for a long loop by itself, but not for the short ones of an FFT.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model
from numpy.typing import NDArray

from mmvdist.backends import LANES
from mmvdist.backends.numba.compiler import formula

Intrinsic = tuple[Any, Callable[..., Any]]  # its signature, and the function that writes its code
intrinsic: Any = extending.intrinsic  # it drops the first argument, which its types do not say


class Lanes(types.Type):
    """Numba's type for such a vector, of floats like those of an array."""

    def __init__(self, array: types.Array):
        self.dtype = array.dtype
        super().__init__(f"lanes of {array.dtype}")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes):
        number = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(number, LANES))


def _address(context: Any, builder: ir.IRBuilder, signature: Any, arguments: list) -> ir.Value:
    """That of the entry whose array and flat index are the first two arguments."""
    start = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(start, [arguments[1]])


@intrinsic
def load(_: object, array: types.Array, index: types.Integer) -> Intrinsic:
    """The eight floats of a contiguous `array` from its flat `index` on."""

    def write_code(context: Any, builder: ir.IRBuilder, *call: Any) -> ir.Value:
        pointer = context.get_value_type(Lanes(array)).as_pointer()
        return builder.load(builder.bitcast(_address(context, builder, *call), pointer), align=4)

    return Lanes(array)(array, types.intp), write_code


@intrinsic
def store(_: object, array: types.Array, index: types.Integer, values: Lanes) -> Intrinsic:
    """Write eight floats into a contiguous `array`, from its flat `index` on."""

    def write_code(context: Any, builder: ir.IRBuilder, signature: Any, arguments: list) -> object:
        address, lanes = _address(context, builder, signature, arguments), arguments[2]
        builder.store(lanes, builder.bitcast(address, lanes.type.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, values), write_code


@intrinsic
def repeated(_: object, array: types.Array, index: types.Integer) -> Intrinsic:
    """The one float at that index, in all lanes."""

    def write_code(context: Any, builder: ir.IRBuilder, *call: Any) -> ir.Value:
        value = builder.load(_address(context, builder, *call))
        lanes = context.get_value_type(Lanes(array))(ir.Undefined)
        for lane in range(LANES):
            lanes = builder.insert_element(lanes, value, ir.IntType(32)(lane))
        return lanes

    return Lanes(array)(array, types.intp), write_code


@intrinsic
def zeros(_: object, array: types.Array) -> Intrinsic:
    """Zeros with the precision of `array`."""
    return Lanes(array)(array), lambda context, *_: context.get_value_type(Lanes(array))(None)


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    """Make the Python operator `symbol` on two `Lanes` compile to one LLVM `instruction`."""

    @intrinsic
    def apply(_: object, one: Lanes, other: Lanes) -> Intrinsic:
        def write_code(_: object, builder: ir.IRBuilder, signature: Any, arguments: list) -> object:
            return getattr(builder, instruction)(*arguments, flags=["contract"])

        return one(one, other), write_code

    @overload(symbol)
    def implementation(one, other):  # type: ignore[no-untyped-def] # noqa: ANN001, ANN202
        is_ours = isinstance(one, Lanes) and one == other
        return (lambda one, other: apply(one, other)) if is_ours else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@formula
def load_four(values: NDArray, at: int, step: int) -> tuple:
    """Four registers of `values`, from the flat index `at` on and `step` apart."""
    first, second = load(values, at), load(values, at + step)
    return first, second, load(values, at + 2 * step), load(values, at + 3 * step)


@formula
def add_multiple(sums: tuple, factor: Any, terms: tuple) -> tuple:
    """Four `sums`, each plus `factor` times its one of the `terms`."""
    (a, b, c, d), (p, q, r, s) = sums, terms
    return a + factor * p, b + factor * q, c + factor * r, d + factor * s
