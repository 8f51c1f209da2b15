"""A formula as a graph of elementary operations, from which its loops are made."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


class Term(NDArrayOperatorsMixin):
    """An operation on terms and numbers. ``row``, ``scalar`` and ``table`` name a loop's operand.

    Only the library's own formulas meet it.
    """

    __slots__ = ("args", "name")
    __hash__ = object.__hash__

    def __init__(self, name: str, *args: Any) -> None:
        self.name, self.args = name, args

    def __array_ufunc__(self, ufunc: Any, method: Any, *args: Any, **options: Any) -> Any:
        if ufunc is np.power and not isinstance(args[1], Term) and args[1] == 2:
            return self * self
        return Term(ufunc.__name__, *args)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return Term("where", *args) if function is np.where else NotImplemented

    def __iadd__(self, other: Any) -> Any:
        return NotImplemented

    def __getitem__(self, index: Any) -> Term:
        return self

    def __fused__(self, formula: Any, args: Any) -> Any:
        return formula.function(*args)

    def __bool__(self) -> bool:
        raise TypeError("a fused formula branches on a value; use where()")


def in_order(results: Iterable[Any]) -> list[Term]:
    """Every term behind some results, each after its arguments."""
    found: dict[int, Term] = {}

    def visit(term: Any) -> None:
        if isinstance(term, Term) and id(term) not in found:
            for arg in term.args:
                visit(arg)
            found[id(term)] = term

    for result in results:
        visit(result)
    return list(found.values())
