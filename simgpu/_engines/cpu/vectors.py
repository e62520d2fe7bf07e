"""Three short sums of products at once, written in vector instructions.

Numba's own loop spends longer getting into and out of its vectors than in them when there are a
hundred terms or fewer. benchmarks/group.py times the kernel that this serves.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

#: The terms must number a multiple of this. A processor with shorter vectors uses several.
LANES = 16


def _emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    left, right = (
        context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2)
    )
    i, j = (context.cast(builder, arguments[k], signature.args[k], types.intp) for k in (1, 3))
    number, vector = ir.FloatType(), ir.VectorType(ir.FloatType(), LANES)
    n_vectors = builder.udiv(builder.extract_value(left.shape, 1), i.type(LANES))

    def load(array: Any, row: Any, position: Any) -> Any:
        place = builder.add(builder.mul(row, n_vectors), position)
        return builder.load(
            builder.gep(builder.bitcast(array.data, vector.as_pointer()), [place]), align=4
        )

    totals = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(3)]
    with cgutils.for_range(builder, n_vectors) as loop:
        shared = load(left, i, loop.index)
        for k, total in enumerate(totals):
            other = load(right, builder.add(builder.mul(j, j.type(3)), j.type(k)), loop.index)
            product = builder.fmul(shared, other, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
    kind, name = ir.FunctionType(number, [number, vector]), f"llvm.vector.reduce.fadd.v{LANES}f32"
    add_up = cgutils.get_or_insert_function(builder.module, kind, name)
    sums = [
        builder.call(add_up, [number(-0.0), builder.load(x)], fastmath=["reassoc"]) for x in totals
    ]
    return context.make_tuple(builder, signature.return_type, sums)


def _typed(_: Any, left: Any, i: Any, right: Any, j: Any) -> Any:
    is_plain = all(x.layout == "C" and x.dtype == types.float32 for x in (left, right))
    return (types.UniTuple(types.float32, 3)(left, i, right, j), _emit) if is_plain else None


#: ``three_sums(left, i, right, j)`` is ``right[j] @ left[i]``, for (any, n) and (any, 3, n).
three_sums = intrinsic(_typed)
