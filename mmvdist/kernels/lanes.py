"""Eight floats that kernels add, subtract and multiply as one number, in a vector register.

Numba finds vector instructions for a long loop by itself, but not for the short ones of an FFT.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
VECTOR = ir.VectorType(ir.FloatType(), LANES)


class Lanes(types.Type):
    """Numba's type for such a vector of floats."""


LANES_TYPE = Lanes("lanes")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any):
        super().__init__(manager, kind, VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    start = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(start, [arguments[1]]), VECTOR.as_pointer())


def _load(_: Any, array: Any, index: Any) -> Any:
    """The eight floats of a contiguous `array` from its flat `index` on."""

    def write_code(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load(_address(context, builder, *call), align=4)

    return LANES_TYPE(array, types.intp), write_code


def _store(_: Any, array: Any, index: Any, values: Any) -> Any:
    """Write eight floats into a contiguous `array`, from its flat `index` on."""

    def write_code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, values), write_code


def _repeated(_: Any, array: Any, index: Any) -> Any:
    """The one float at that index, in all lanes."""

    def write_code(context: Any, builder: Any, *call: Any) -> Any:
        address = builder.bitcast(_address(context, builder, *call), ir.FloatType().as_pointer())
        value, lanes = builder.load(address), VECTOR(ir.Undefined)
        for lane in range(LANES):
            lanes = builder.insert_element(lanes, value, ir.IntType(32)(lane))
        return lanes

    return LANES_TYPE(array, types.intp), write_code


def _zeros(_: Any) -> Any:
    return LANES_TYPE(), lambda *_: VECTOR(None)


load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
repeated: Any = intrinsic(_repeated)
zeros: Any = intrinsic(_zeros)


def _define(symbol: Any, instruction: str) -> None:
    """Make the Python operator `symbol` on two `Lanes` compile to one LLVM `instruction`."""

    def typed(_: Any, one: Any, other: Any) -> Any:
        def write_code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=["contract"])

        return LANES_TYPE(one, other), write_code

    apply: Any = intrinsic(typed)

    def implementation(one, other):  # type: ignore[no-untyped-def] # noqa: ANN001, ANN202
        return (lambda one, other: apply(one, other)) if one == other == LANES_TYPE else None

    overload(symbol)(implementation)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
