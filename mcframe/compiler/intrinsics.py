"""Machine forms of :mod:`mcframe.compiler.bits`. Importing this module imports numba."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from mcframe.compiler import bits


def _bitcast(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.bitcast(args[0], context.get_value_type(signature.return_type))


@intrinsic
def _float_bits(typing: Any, x: Any) -> Any:
    return types.uint64(types.float64), _bitcast


@intrinsic
def _bits_float(typing: Any, x: Any) -> Any:
    return types.float64(types.uint64), _bitcast


@intrinsic
def _polynomial(typing: Any, x: Any, coefficients: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        double = ir.DoubleType()
        kind = ir.FunctionType(double, [double] * 3)
        multiply_add = builder.module.declare_intrinsic("llvm.fmuladd", [double], kind)
        terms = [builder.extract_value(args[1], k) for k in range(len(coefficients))]

        total = terms[-1]
        for term in terms[-2::-1]:
            total = builder.call(multiply_add, [total, args[0], term])
        return total

    return types.float64(types.float64, coefficients), generate


@intrinsic
def interleave(typing: Any) -> Any:
    # LLVM interleaves short loops only. Long chains of dependent multiply-adds need it most.
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def branch_with_hint(target: Any) -> Any:
            del builder.branch
            module = builder.module
            hint = module.add_metadata(["llvm.loop.interleave.count", ir.IntType(32)(4)])
            loop = ir.MDValue(module, [hint], name=str(len(module.metadata)))
            loop.operands = (loop, hint)  # LLVM wants a loop's node to name itself.
            back_edge = builder.branch(target)
            back_edge.set_metadata("llvm.loop", loop)
            return back_edge

        builder.branch = branch_with_hint
        return context.get_dummy_value()

    return types.none(), generate


@intrinsic
def _call_loop(typing: Any, address: Any, memory: Any, offsets: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        kinds = ir.DoubleType().as_pointer(), word.as_pointer()
        loop = builder.inttoptr(
            args[0], ir.FunctionType(ir.VoidType(), [*kinds, word]).as_pointer()
        )
        builder.call(loop, [*map(builder.inttoptr, args[1:3], kinds), args[3]])
        return context.get_dummy_value()

    return types.none(*[types.int64] * 4), generate


@intrinsic
def _word_at(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.inttoptr(args[0], ir.IntType(64).as_pointer()))

    return types.int64(types.int64), generate


DEFINITIONS = [_bitcast, *(x.__wrapped__ for x in (_polynomial, interleave, _call_loop, _word_at))]
"""What a cached kernel depends on, beside its own code."""

_INLINE: dict[str, Any] = {"strict": False, "jit_options": {"forceinline": True}}
_forms: dict[Any, Any] = {
    bits.float_bits: lambda x: lambda x: _float_bits(x),  # type: ignore[call-arg]
    bits.bits_float: lambda x: lambda x: _bits_float(x),  # type: ignore[call-arg]
    bits.polynomial: lambda x, c: lambda x, c: _polynomial(x, c),  # type: ignore[call-arg]
    bits.word_at: lambda a: lambda a: _word_at(a),  # type: ignore[call-arg]
    bits.call_loop: lambda a, m, o, n: lambda a, m, o, n: _call_loop(a, m, o, n),  # type: ignore[call-arg]
}
for _function, _form in _forms.items():
    overload(_function, **_INLINE)(_form)
