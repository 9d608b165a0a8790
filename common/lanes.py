"""A SIMD value for Numba kernels: the same scalar of `LANES` different samples.

Our matrices are too small to vectorise one at a time, but a kernel that works on `LANES` of them
in step reads like scalar code and keeps its sums in vector registers. LLVM splits the vectors to
suit the processor. The functions here can only be called from inside a `kernel`; their positions
count elements of a C-contiguous array, and are not checked.
"""

import contextlib
import operator
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from common.compiled import SafeCache

LANES = 16
"""Single-precision numbers in the widest vector registers, those of AVX-512."""

Function = TypeVar("Function", bound=Callable[..., Any])


def _compiled(function: Function, **options: str) -> Function:
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(
        function
    )
    with contextlib.suppress(RuntimeError):  # No folder for the cache is writable.
        compiled._cache = SafeCache(function)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile on first use, release the GIL, and keep the machine code on disk if possible."""
    return _compiled(function)


def inlined(function: Function) -> Function:
    """Make a `kernel` that other kernels take in, since passing arrays costs more than its work."""
    return _compiled(function, inline="always")


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, scalar: Any) -> None:
        self.scalar = scalar
        super().__init__(name=f"Lanes({scalar})")


class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        scalar = manager.lookup(lanes.scalar).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(scalar, LANES))


register_model(_Lanes)(_LanesModel)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit a pointer to the vector that starts at a position of an array."""
    array = signature.args[0]
    data = context.make_array(array)(context, builder, arguments[0]).data
    vector = context.get_value_type(_Lanes(array.dtype))
    return builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())


# Each of these is a Numba intrinsic: it returns its signature, and a function that emits its LLVM.
def _load(typing: Any, array: Any, position: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _Lanes(array.dtype)(array, types.intp), generate


def _store(typing: Any, array: Any, position: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, _Lanes(array.dtype)), generate


def _constant(typing: Any, array: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
        for lane in range(LANES):
            vector = builder.insert_element(vector, arguments[1], ir.IntType(32)(lane))
        return vector

    return _Lanes(array.dtype)(array, array.dtype), generate


def _call_llvm(name: str, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit a call of LLVM's vector form of the function `name`."""
    shape = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
    symbol = f"llvm.{name}.v{LANES}f{signature.return_type.scalar.bitwidth}"
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, symbol), arguments)


def _sqrt(typing: Any, value: Any) -> Any:
    return value(value), lambda context, *rest: _call_llvm("sqrt", *rest)


def _log(typing: Any, value: Any) -> Any:
    return value(value), lambda context, *rest: _call_llvm("log", *rest)


def _maximum(typing: Any, left: Any, right: Any) -> Any:
    return left(left, right), lambda context, *rest: _call_llvm("maxnum", *rest)


def _define_operator(symbol: Any, instruction: str) -> None:
    """Give lanes a Python operator, as one LLVM instruction."""

    def result_type(left: Any, right: Any) -> Any:
        return left if isinstance(left, _Lanes) and left == right else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # "contract" lets LLVM fuse a product and a sum into one instruction.
        return getattr(builder, instruction)(*arguments, flags=("contract",))

    type_callable(symbol)(lambda context: result_type)
    lower_builtin(symbol, _Lanes, _Lanes)(generate)


_define_operator(operator.add, "fadd")
_define_operator(operator.iadd, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.isub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")

load = intrinsic(_load)
"""`load(array, position)`: the `LANES` elements from `position` on."""
store = intrinsic(_store)
"""`store(array, position, value)`."""
constant = intrinsic(_constant)
"""`constant(array, number)`: `number` in every lane, in the precision of `array`."""
sqrt = intrinsic(_sqrt)
log = intrinsic(_log)
maximum = intrinsic(_maximum)
