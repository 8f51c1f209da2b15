"""Conditional values: fitted on pilot paths, and from then on plain functions of the state."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value, read_only
from mcframe.contracts.dry_run import DryPath, checked_flows
from mcframe.contracts.forecasts import Forecast, Watched, as_rows
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows
from mcframe.contracts.regression import Basis, Polynomials, Regression
from mcframe.contracts.splines import fit_splines
from mcframe.errors import InputError
from mcframe.market.times import SAME_TIME, Time
from mcframe.numerics.sums import weighted_sum
from mcframe.numerics.traced import plain


def fit_conditional(
    variables: Sequence[Array], target: Array, against: Array | None, basis: Basis | None = None,
    hedges: Sequence[Array] = (),
) -> Any:  # fmt: skip
    """The target's expectation: good everywhere, or with ``against`` where the two are close."""
    if against is None:
        return fit_splines(variables, target).smoothed(variables, target)
    return Regression.fit(basis or Polynomials(), variables, against, target, hedges)


@attrs.define(eq=False)
class Fits:
    """A product's conditional values, by where they were asked for. Only a pilot run adds to it."""

    assets: tuple[str, ...]
    is_open: bool = True
    found: dict[tuple[Any, int], Any] = attrs.Factory(dict)


class Valuing(Watched):
    def __init__(self, inner: Path, fits: Fits, scope: Any = None) -> None:
        super().__init__(inner, inner._watcher)
        self._fits, self._scope, self._calls = fits, scope, 0

    def conditional_value(
        self, when: Time, flows: Iterable[tuple[Time, Value]], *, given: Sequence[Value] = (),
        against: Value | None = None,
    ) -> Value:  # fmt: skip
        fits, t, watch = self._fits, self.time(when), self._watcher
        later = [(u, x) for u, x in checked_flows(flows, self, "flows") if u > t - SAME_TIME]
        key, self._calls = (self._scope, self._calls), self._calls + 1

        def row(x: Value) -> Value:
            return as_rows(self, x) if watch is None else plain(x) + np.zeros(self.size)

        def realised() -> Value:
            return weighted_sum((self.discount(u), x) for u, x in later) / self.discount(t)

        prices = [self._price(name, t) for name in fits.assets]
        variables = list(map(row, (*given, *prices, *self.state(t, fits.assets))))
        other = None if against is None else row(against)
        if key not in fits.found:
            if not fits.is_open:
                raise InputError(
                    "it asks for other conditional values than it did when they were fitted"
                )
            fits.found[key] = fit_conditional(variables, as_rows(self, realised()), other)
        fit = fits.found[key]
        value = row(fit(variables) if other is None else fit(variables, other))
        if watch is None:
            return read_only(value)
        paid = realised() if watch.wants_misses else 0.0
        terms = (variables, fit) if other is None else ([*variables, other], None)
        return read_only(watch.value(Forecast((fits, key), t, value, paid, *terms)))


def valuing(path: Path, fits: Fits, scope: Any = None) -> Path:
    return path if isinstance(path, DryPath) else Valuing(path, fits, scope)


@attrs.frozen(eq=False)
class ValuingTerms:
    """An exercisable trade's terms, whose methods may each ask for conditional values."""

    terms: Any
    fits: Fits

    @property
    def by_issuer(self) -> bool:
        return bool(self.terms.by_issuer)

    def _at(self, name: str, path: Path, when: Time, *more: Any) -> Any:
        return getattr(self.terms, name)(valuing(path, self.fits, (name, when)), when, *more)

    exercise_value = functools.partialmethod(_at, "exercise_value")
    weight = functools.partialmethod(_at, "weight")
    variables = functools.partialmethod(_at, "variables")

    def coupons(self, path: Path) -> Cashflows:
        return self.terms.coupons(valuing(path, self.fits, "coupons"))  # type: ignore[no-any-return]
