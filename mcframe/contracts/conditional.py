"""Conditional values: fitted on pilot paths, and from then on plain functions of the state."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value, held, read_only
from mcframe.contracts.dry_run import DryPath, checked_cashflows, checked_flows, failure, title
from mcframe.contracts.forwarding import Forwarding
from mcframe.contracts.observations import Observations
from mcframe.contracts.path import Path
from mcframe.contracts.product import Cashflows, Pilot, Product
from mcframe.contracts.regression import Basis, Polynomials, Regression
from mcframe.contracts.splines import fit_splines
from mcframe.errors import InputError, SimulationError
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME, Time
from mcframe.numerics.sums import weighted_sum
from mcframe.overrides import overridden

Nudge = Callable[[Value, Value, int], Value]
"""From a fitted value, the realised one and the call's number, what the product is given."""

_STEP = 0.02


def as_rows(path: Path, value: Value) -> Array:
    """One for each path, and with no derivative."""
    value = held(value)
    is_row = np.shape(value) == (path.size,) and getattr(value, "dtype", None) == np.float64
    return value if is_row else np.zeros(path.size) + value


def fit_conditional(
    variables: Sequence[Array], target: Array, against: Array | None, basis: Basis | None = None,
    hedges: Sequence[Array] = (),
) -> Any:  # fmt: skip
    """The target's expectation: good everywhere, or with ``against`` where the two are close."""
    if against is None:
        return fit_splines(variables, target)
    return Regression.fit(basis or Polynomials(), variables, against, target, hedges)


@attrs.define
class Fits:
    """A product's conditional values, by where they were asked for. Only a pilot run adds to it."""

    assets: tuple[str, ...]
    is_open: bool = True
    found: dict[tuple[Any, int], Any] = attrs.Factory(dict)


class Valuing(Forwarding):
    def __init__(
        self, inner: Path, fits: Fits, scope: Any = None, nudge: Nudge | None = None
    ) -> None:
        super().__init__(inner)
        self._fits, self._scope, self._calls = fits, scope, 0
        self.nudge: Nudge | None = nudge or getattr(inner, "nudge", None)

    def gain(self, asset: str, start: float, end: float) -> Value | None:
        return self.inner.gain(asset, start, end)

    def conditional_value(
        self, when: Time, flows: Iterable[tuple[Time, Value]], *, given: Sequence[Value] = (),
        against: Value | None = None,
    ) -> Value:  # fmt: skip
        fits, t = self._fits, self.time(when)
        later = [(u, x) for u, x in checked_flows(flows, self, "flows") if u > t - SAME_TIME]
        key, self._calls = (self._scope, self._calls), self._calls + 1
        prices = [self._price(name, t) for name in fits.assets]
        variables = [as_rows(self, x) for x in (*given, *prices, *self.state(t, fits.assets))]
        against = None if against is None else as_rows(self, against)

        def realised() -> Value:
            return weighted_sum((self.discount(u), x) for u, x in later) / self.discount(t)

        if key not in fits.found:
            if not fits.is_open:
                raise InputError(
                    "it asks for other conditional values than it did when they were fitted"
                )
            fits.found[key] = fit_conditional(variables, as_rows(self, realised()), against)
        fit = fits.found[key]
        value = as_rows(self, fit(variables) if against is None else fit(variables, against))
        return read_only(self.nudge(value, realised(), key[1]) if self.nudge else value)


def valuing(path: Path, fits: Fits, scope: Any = None, nudge: Nudge | None = None) -> Path:
    return path if isinstance(path, DryPath) else Valuing(path, fits, scope, nudge)


def _toward(share: float, value: Value, realised: Value, call: int) -> Value:
    return value + share * (realised - value)


def _shifted(share: float, value: Array, realised: Array, call: int) -> Array:
    return value + share * math.cos(2.4 * call) * np.std(realised - value)


@attrs.frozen(eq=False)
class Learnt(Product):
    """A product that asks for conditional values, with their fits.

    Where it only makes the best choice by them, an error of a fit costs nothing to first order. If
    it pays one, it does; so each path then also pays its miss times the payment's slope in the
    value. That makes the price and its Greeks right to first order, with the fits held fixed.
    """

    product: Product
    fits: Fits
    fit_paths: int
    pays_values: bool = False

    @classmethod
    def of(cls, product: Product, reads: Observations, pilot: Pilot) -> Learnt:
        path = pilot(product, None)
        learnt = cls(product, Fits(tuple(x for x in reads.assets if x != SHORT_RATE)), path.size)
        try:
            with np.errstate(all="ignore"):
                learnt._total(path, None)
                if overridden(product._own_class(), "conditional_cashflows"):
                    list(learnt.conditional_cashflows(path))
                learnt.fits.is_open = False
                up, down = (
                    learnt._total(path, functools.partial(_shifted, x)) for x in (0.02, -0.02)
                )
        except Exception as error:
            raise SimulationError(failure(product, error)) from error
        change = up - down + np.zeros(path.size)
        return attrs.evolve(
            learnt, pays_values=bool(abs(change.mean()) > 5 * change.std() / math.sqrt(path.size))
        )

    def _total(self, path: Path, nudge: Nudge | None) -> Value:
        flows = checked_cashflows(self.product, valuing(path, self.fits, None, nudge))
        return sum(path.discount(t) * x for t, x in flows if t >= 0)

    @property
    def _title(self) -> str:
        return title(self.product)

    def _holders(self) -> dict[str, Any]:
        return {}

    def bind(self, market: Market) -> Product:
        return self

    def reads_on(self, market: Market) -> Observations:
        return self.product.reads_on(market)

    def diagnostics(self) -> Mapping[str, Any]:
        return {"fit_paths": self.fit_paths, **self.product.diagnostics()}

    def cashflows(self, path: Path) -> Cashflows:
        return self.product.cashflows(valuing(path, self.fits))

    def _own_class(self) -> type:
        return self.product._own_class()

    def known_controls(
        self, market: Market, models: Mapping[str, Any]
    ) -> Sequence[tuple[Product, float]]:
        return self.product.known_controls(market, models)

    def conditional_cashflows(self, path: Path) -> Cashflows:
        if self.pays_values:  # Only these flows correct a fit's error.
            return self.hedged_cashflows(path)
        return self.product.conditional_cashflows(valuing(path, self.fits, "conditional"))

    def hedged_cashflows(self, path: Path) -> Cashflows:
        yield from self.product.hedged_cashflows(valuing(path, self.fits))
        for step in (_STEP, -_STEP) * self.pays_values:
            nudged = valuing(path, self.fits, None, functools.partial(_toward, step))
            yield from ((when, x * (0.5 / step)) for when, x in self.product.cashflows(nudged))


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
