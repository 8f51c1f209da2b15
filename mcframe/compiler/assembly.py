"""Write a loop as LLVM assembly, with explicit vectors.

numba takes a third of a second to compile one loop, and a recording with its adjoint has dozens.
Written this way a loop takes about ten milliseconds, and is sure to be SIMD.
"""

from __future__ import annotations

import itertools
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mcframe.compiler.loops import ROW, SCALAR, TABLE, Loop, Store
from mcframe.compiler.operations import OPERATIONS
from mcframe.compiler.terms import Term

LANES = 16
_FLOAT, _BOOL, _INT = "double", "i1", "i64"
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_ON_BITS = {
    "add": "add", "subtract": "sub", "bitwise_and": "and", "bitwise_or": "or",
    "left_shift": "shl", "right_shift": "lshr",
}  # fmt: skip
_PREDICATES = {
    "less": "olt", "less_equal": "ole", "greater": "ogt", "greater_equal": "oge", "equal": "oeq",
    "not_equal": "une",
}  # fmt: skip
_INTRINSICS = {
    "absolute": "fabs",
    **{x: x for x in ("sqrt", "floor", "ceil", "rint", "trunc", "copysign", "fmuladd")},
}
_C_NAMES = {"arctan": "atan", "arcsinh": "asinh"}


class _Register(NamedTuple):
    text: str
    kind: str


class _Module:
    def __init__(self) -> None:
        self.declarations: set[str] = set()
        self.calls: set[str] = set()
        self.numbers = itertools.count()


class _Block:
    """Instructions on vectors of one width. What is alike on all paths goes to ``outer``."""

    def __init__(self, module: _Module, width: int, outer: _Block | None = None) -> None:
        self.module, self.width, self.outer = module, width, outer
        self.lines: list[str] = []
        self._known: dict[Any, Any] = {}
        self._alike: dict[Any, bool] = {}

    def emit(self, text: str) -> str:
        name = f"%v{next(self.module.numbers)}"
        self.lines.append(f"{name} = {text}")
        return name

    def of(self, kind: str, width: int | None = None) -> str:
        return f"<{width or self.width} x {kind}>"

    def typed(self, register: _Register) -> str:
        return f"{self.of(register.kind)} {register.text}"

    def address(self, operand: int) -> str:
        if self.outer:
            return self.outer.address(operand)
        if operand not in self._known:
            place = self.emit(f"getelementptr i64, i64* %operands, i64 {operand}")
            offset = self.emit(f"load i64, i64* {place}")
            self._known[operand] = self.emit(f"getelementptr double, double* %memory, i64 {offset}")
        return self._known[operand]

    def pointer(self, base: str, index: str, width: int | None = None) -> str:
        place, kind = (
            self.emit(f"getelementptr double, double* {base}, {index}"),
            self.of(_FLOAT, width),
        )
        return f"{kind}* " + self.emit(f"bitcast double* {place} to {kind}*")

    def load(self, pointer: str) -> str:
        return self.emit(f"load {pointer.split('*')[0]}, {pointer}, align 8")

    def store(self, pointer: str, value: str) -> None:
        self.lines.append(f"store {pointer.split('*')[0]} {value}, {pointer}, align 8")

    def add_to(self, pointer: str, value: str) -> None:
        kind = pointer.split("*")[0]
        self.store(pointer, self.emit(f"fadd {kind} {self.load(pointer)}, {value}"))

    def shuffle(self, kind: str, first: str, second: str, lanes: Any) -> str:
        mask = ", ".join(f"i32 {lane}" for lane in lanes)
        return self.emit(
            f"shufflevector {kind} {first}, {kind} {second}, <{len(lanes)} x i32> <{mask}>"
        )

    def lane(self, register: _Register, k: int) -> str:
        return self.shuffle(self.of(register.kind), register.text, "undef", [k])

    def _is_alike(self, term: Any) -> bool:
        if not isinstance(term, Term):
            return True
        if term not in self._alike:
            self._alike[term] = term.name != ROW and all(map(self._is_alike, term.args))
        return self._alike[term]

    def value(self, term: Any) -> _Register:
        if not isinstance(term, Term):
            is_bits = isinstance(term, np.uint64)
            text = int(term) if is_bits else "0x" + struct.pack(">d", term).hex()
            kind = _INT if is_bits else _FLOAT
            return _Register(f"<{', '.join([f'{kind} {text}'] * self.width)}>", kind)
        if term not in self._known:
            if self.outer and self._is_alike(term):
                text, kind = self.outer.value(term)
                spread = self.outer.shuffle(self.of(kind, 1), text, "undef", [0] * self.width)
                self._known[term] = _Register(spread, kind)
            else:
                self._known[term] = self._computed(term)
        return self._known[term]

    def cast(self, term: Any, kind: str) -> _Register:
        register = self.value(term)
        if register.kind == kind:
            return register
        if kind == _BOOL:
            return self.value(term != 0.0)
        return self.value(np.where(term, 1.0, 0.0))

    def _computed(self, term: Term) -> _Register:
        name, args = term.name, term.args
        if name in (ROW, SCALAR):
            index = f"i64 %i{self.width}" if name == ROW else "i64 0"
            return _Register(self.load(self.pointer(self.address(args[0]), index)), _FLOAT)
        if name == "entry":
            return _Register(self._entries(*args), _FLOAT)
        if name in OPERATIONS and (lowered := OPERATIONS[name].lowered):
            return self.value(lowered(*args))
        if name == "where":
            test, a, b = map(self.cast, args, (_BOOL, _FLOAT, _FLOAT))
            text = f"select {self.typed(test)}, {self.typed(a)}, {self.typed(b)}"
            return _Register(self.emit(text), _FLOAT)
        if name in ("add", "subtract") and any(map(self._is_product, args)):
            return self._multiply_add(name, *args)
        first = self.value(args[0])
        if name in ("float_bits", "bits_float"):
            kind = _INT if name == "float_bits" else _FLOAT
            return _Register(self.emit(f"bitcast {self.typed(first)} to {self.of(kind)}"), kind)
        if name in _ON_BITS and (first.kind == _INT or name.startswith("bitwise")):
            text = f"{_ON_BITS[name]} {self.typed(first)}, {self.value(args[1]).text}"
            return _Register(self.emit(text), first.kind)
        return self._on_floats(name, [self.cast(arg, _FLOAT) for arg in args])

    def _is_product(self, term: Any) -> bool:
        return isinstance(term, Term) and term.name == "multiply" and not self._is_alike(term)

    def _multiply_add(self, name: str, a: Any, b: Any) -> _Register:
        """Decided here and not by LLVM, so that a loop's tail rounds as its body does."""
        if self._is_product(b):
            terms = -b.args[0] if name == "subtract" else b.args[0], b.args[1], a
        else:
            terms = *a.args, -b if name == "subtract" else b
        return self._on_floats("fmuladd", [self.cast(term, _FLOAT) for term in terms])

    def _on_floats(self, name: str, args: list[_Register]) -> _Register:
        vector, listed = self.of(_FLOAT), ", ".join(arg.text for arg in args)
        if name in _PREDICATES:
            return _Register(self.emit(f"fcmp {_PREDICATES[name]} {vector} {listed}"), _BOOL)
        if name in _ARITHMETIC:
            return _Register(self.emit(f"{_ARITHMETIC[name]} {vector} {listed}"), _FLOAT)
        if name == "negative":
            return _Register(self.emit(f"fneg {vector} {listed}"), _FLOAT)
        if name in _INTRINSICS:
            function = f"{vector} @llvm.{_INTRINSICS[name]}.v{self.width}f64"
            self.module.declarations.add(f"declare {function}({', '.join([vector] * len(args))})")
            typed = ", ".join(map(self.typed, args))
            return _Register(self.emit(f"call {function}({typed})"), _FLOAT)
        name, result = _C_NAMES.get(name, name), "undef"
        self.module.calls.add(name)
        self.module.declarations.add(f"declare double @{name}({', '.join([_FLOAT] * len(args))})")
        for k in range(self.width):
            own = (f"double {self.emit(f'extractelement {self.typed(x)}, i32 {k}')}" for x in args)
            found = self.emit(f"call double @{name}({', '.join(own)})")
            result = self.emit(f"insertelement {vector} {result}, double {found}, i32 {k}")
        return _Register(result, _FLOAT)

    def places(self, table: str, index: Any, k: int, width: int) -> list[str]:
        """For each lane, a pointer to ``width`` entries from ``index + k`` on."""
        if ("lanes", index) not in self._known:
            register, whole = self.value(index), self.of("i32")
            cast = "fptosi" if register.kind == _FLOAT else "trunc"
            lanes = self.emit(f"{cast} {self.typed(register)} to {whole}")
            each = (
                self.emit(f"extractelement {whole} {lanes}, i32 {j}") for j in range(self.width)
            )
            self._known["lanes", index] = [self.emit(f"zext i32 {x} to i64") for x in each]
        start = self.emit(f"getelementptr double, double* {table}, i64 {k}")
        return [self.pointer(start, f"i64 {x}", width) for x in self._known["lanes", index]]

    def _joined(self, parts: list[str], width: int) -> str:
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [self.shuffle(self.of(_FLOAT, width), a, b, range(2 * width)) for a, b in pairs]
            width *= 2
        return parts[0]

    def _entries(self, table: Term, index: Any, k: int, count: int) -> str:
        """Neighbours are loaded in pairs, which beats the processor's own gather."""
        first = k & ~1
        width = min(count - first, 2) if self.width > 1 else 1
        key = table, index, first if width == 2 else k
        if key not in self._known:
            places = self.places(self.address(table.args[0]), index, key[2], width)
            loaded = [self.load(place) for place in places]
            halves = (loaded[::2], loaded[1::2]) if width == 2 else (loaded,)
            self._known[key] = [self._joined(half, width) for half in halves]
        if width == 1:
            return self._known[key][0]
        lanes = [j - j % 2 + k % 2 + j % 2 * self.width for j in range(self.width)]
        return self.shuffle(self.of(_FLOAT), *self._known[key], lanes)  # type: ignore[call-arg]

    def write_all(self, stores: Sequence[Store], after: _Block) -> None:
        """Neighbouring entries of a table are added to in pairs, as they are loaded."""
        entries = {(x.operand, *x.entry.args[1:3]): x for x in stores if x.entry is not None}
        is_unique = len(entries) == sum(x.entry is not None for x in stores)
        for store in stores:
            index, k = (None, 0) if store.entry is None else store.entry.args[1:3]
            other = entries.get((store.operand, index, k ^ 1))
            if other is None or not is_unique:
                self.write(store, after)
            elif k % 2 == 0:
                low, high = (self.cast(x.value, _FLOAT).text for x in (store, other))
                for j, place in enumerate(self.places(self.address(store.operand), index, k, 2)):
                    self.add_to(
                        place, self.shuffle(self.of(_FLOAT), low, high, [j, self.width + j])
                    )

    def write(self, store: Store, after: _Block) -> None:
        assert self.outer is not None
        value, base = self.cast(store.value, _FLOAT), self.address(store.operand)
        if store.kind == ROW:
            self.store(self.pointer(base, f"i64 %i{self.width}"), value.text)
        elif store.kind == TABLE and store.entry is not None:
            for j, place in enumerate(self.places(base, *store.entry.args[1:3], 1)):  # type: ignore[call-arg]
                self.add_to(place, self.lane(value, j))
        else:
            total = f"{self.of(_FLOAT)}* " + self.outer.emit(f"alloca {self.of(_FLOAT)}, align 16")
            self.outer.store(total, "zeroinitializer")
            self.add_to(total, value.text)
            text, width = after.load(total), self.width
            while width > 1:
                kind, width = self.of(_FLOAT, width), width // 2
                low, high = (
                    after.shuffle(kind, text, "undef", range(k, k + width)) for k in (0, width)
                )
                text = after.emit(f"fadd {self.of(_FLOAT, width)} {low}, {high}")
            after.add_to(after.pointer(base, "i64 0"), text)


def assembly(loop: Loop, name: str, widths: tuple[int, ...]) -> tuple[str, set[str]]:
    """``void name(double *memory, int64 *offsets, int64 count)``, and the C functions it calls.

    Each width in turn takes as many whole vectors as are left.
    """
    module = _Module()
    entry = _Block(module, 1)
    after = _Block(module, 1, entry)
    loops, came_from, done = [], "entry", "0"
    for w in widths:
        body = _Block(module, w, entry)
        body.write_all(loop.stores, after)
        loops += [
            f"br label %test{w}",
            f"test{w}:",
            f"%i{w} = phi i64 [{done}, %{came_from}], [%next{w}, %body{w}]",
            f"%next{w} = add i64 %i{w}, {w}",
            f"%fits{w} = icmp sle i64 %next{w}, %count",
            f"br i1 %fits{w}, label %body{w}, label %done{w}",
            f"body{w}:",
            *body.lines,
            f"br label %test{w}",
            f"done{w}:",
        ]
        came_from, done = f"done{w}", f"%i{w}"
    head = f"define void @{name}(double* %memory, i64* %operands, i64 %count) nounwind {{"
    lines = [head, "entry:", *entry.lines, *loops, *after.lines, "ret void", "}"]
    return "\n".join([*lines, *sorted(module.declarations)]), module.calls
