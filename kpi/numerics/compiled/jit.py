"""What the kernels share: how they are compiled and cached, vectors of lanes, and an LU solve."""

import hashlib
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, models, overload, register_model

LANES = 16  # states that one instruction works on
# Numba sees an edit to a kernel's own file. This makes it see an edit to what they all include.
_EDITION = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:8]
_njit: Any = numba.njit
inner = _njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


def kernel(signature: str, pointer: bool = False) -> Callable[[Any], Any]:
    """Compile a function for one signature. With ``pointer``, `jump` can call its ``address``."""

    def compiled(function: Any) -> Any:
        function.__qualname__ += f"_{_EDITION}"
        options: dict[str, Any] = {"error_model": "numpy"}
        options |= {} if pointer else {"nogil": True, "no_cfunc_wrapper": True}
        compiler: Any = numba.cfunc if pointer else _njit
        try:  # beside the source, or else in the user's cache folder
            return compiler(signature, cache=True, **options)(function)
        except (RuntimeError, OSError, EOFError, ValueError):  # neither can be written or read
            return compiler(signature, **options)(function)

    return compiled


def _jump(context: Any, address: Any, a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    """Call the C function at an address, with five integers or addresses."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 5)
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.void(*[types.int64] * 6), generate


jump: Any = intrinsic(_jump)


# Numba cannot tell that two registers do not overlap, so the vector instructions are spelled out.
class _Lanes(types.Type):
    pass


_LANES, _VECTOR = _Lanes("kpi_lanes"), ir.VectorType(ir.DoubleType(), LANES)


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _instruction(signature: Any, build: Callable[..., Any]) -> Any:
    """A function of compiled code, from one that is given LLVM's builder and the arguments."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return build(builder, *args)

    by_count = (
        lambda context, a: (signature, generate),
        lambda context, a, b: (signature, generate),
        lambda context, a, b, c: (signature, generate),
    )
    return intrinsic(by_count[len(signature.args) - 1])


def _place(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), _VECTOR.as_pointer())


def _splat(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _llvm(name: str, count: int) -> Any:
    def build(builder: Any, *args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * count)
        function = get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return builder.call(function, args)

    return _instruction(_LANES(*[_LANES] * count), build)


def _extreme(comparison: str) -> Any:
    def build(builder: Any, a: Any, b: Any) -> Any:
        first = builder.or_(
            builder.fcmp_ordered(comparison, a, b), builder.fcmp_unordered("uno", a, a)
        )
        return builder.select(first, a, b)

    return _instruction(_LANES(_LANES, _LANES), build)


def _operator(python: Any, build: Callable[..., Any]) -> None:
    instruction = _instruction(_LANES(_LANES, _LANES), build)
    overload(python)(lambda a, b: (lambda a, b: instruction(a, b)) if a == b == _LANES else None)


_DOUBLES = types.CPointer(types.float64)
load = _instruction(
    _LANES(_DOUBLES, types.int64), lambda ir, at, index: ir.load(_place(ir, at, index), align=8)
)
store = _instruction(
    types.void(_DOUBLES, types.int64, _LANES),
    lambda ir, at, index, value: ir.store(value, _place(ir, at, index), align=8) and None,
)
splat = _instruction(_LANES(types.float64), _splat)
if_positive = _instruction(
    _LANES(_LANES, _LANES, _LANES),
    lambda ir, test, a, b: ir.select(ir.fcmp_ordered(">", test, _VECTOR(None)), a, b),
)
multiply_add, root = _llvm("fmuladd", 3), _llvm("sqrt", 1)
magnitude, floor = _llvm("fabs", 1), _llvm("floor", 1)
least, greatest = _extreme("<"), _extreme(">")
_operator(operator.add, ir.IRBuilder.fadd)
_operator(operator.sub, ir.IRBuilder.fsub)
_operator(operator.mul, ir.IRBuilder.fmul)
_operator(operator.truediv, ir.IRBuilder.fdiv)


@inner
def factor(matrix: Any, pivots: Any) -> None:
    """LU with row swaps, in place."""
    n = len(pivots)
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if abs(matrix[i, k]) > abs(matrix[best, k]):
                best = i
        pivots[k] = best
        for j in range(n if best != k else 0):
            matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
        for i in range(k + 1, n):
            ratio = matrix[i, k] = matrix[i, k] / matrix[k, k]
            for j in range(numba.uint64(k + 1), numba.uint64(n)):  # unsigned, so it vectorises
                matrix[i, j] -= ratio * matrix[k, j]


@inner
def solve(matrix: Any, pivots: Any, x: Any) -> None:
    """With what `factor` left, in place."""
    n = len(pivots)
    for i in range(n):
        rest, x[pivots[i]] = x[pivots[i]], x[i]
        for j in range(i):
            rest -= matrix[i, j] * x[j]
        x[i] = rest
    for i in range(n - 1, -1, -1):
        rest = x[i]
        for j in range(i + 1, n):
            rest -= matrix[i, j] * x[j]
        x[i] = rest / matrix[i, i]
