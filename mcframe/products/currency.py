"""A trade whose amounts are in another currency."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs

from mcframe.arrays import Value
from mcframe.contracts.dry_run import NEAR, DryPath, checked_flows, title
from mcframe.contracts.exercise import WeightedTerms
from mcframe.contracts.forwarding import Forwarding
from mcframe.contracts.observations import Observations
from mcframe.contracts.path import Path
from mcframe.contracts.policy import Policy
from mcframe.contracts.product import Cashflows, Combination, DateProbe, Pilot, Product
from mcframe.contracts.rewritten import Rewritten
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.times import Time
from mcframe.products.equity.american import Extrapolated
from mcframe.validation import (
    checked,
    instance_of,
    label,
    require_known,
)

_FEW = 64


@attrs.frozen
class PaidIn(Rewritten):
    """Any product with its amounts in a foreign currency. The price is in the market's.

    Each amount is converted at the exchange rate of its payment time, and a holder who can exercise
    early allows for that. Tested against the foreign market's own prices.

    Parameters
    ----------
    product : Product
        The trade, with amounts in the foreign currency.
    currency : str
        The exchange rate among the market's assets, in domestic units per foreign unit.

    Examples
    --------
    >>> assets = {"SAP": mc.Asset(100, currency="EURUSD"), "EURUSD": mc.Asset.fx(1.1, 0.05)}
    >>> models = {"SAP": mc.BlackScholes(0.2), "EURUSD": mc.BlackScholes(0.1)}
    >>> pricer = mc.MonteCarloPricer(mc.Market(0.03, assets, correlation=0.3), models)
    >>> round(pricer.price(mc.PaidIn(mc.European("SAP", mc.Call(100), 1.0), "EURUSD")).value, 1)
    11.5
    """

    product: Product = attrs.field(converter=checked(instance_of(Product)))
    currency: str = attrs.field(converter=checked(label))

    def rewritten(self, market: Market) -> Product:
        require_known("PaidIn.currency", [self.currency], market.assets)
        rates = (self.currency, *market.currencies(self.currency))
        return _converted(self.product.bind(market), rates, market)


def _converted(inner: Product, rates: tuple[str, ...], market: Market) -> Product:
    if isinstance(inner, Combination):
        return attrs.evolve(inner, legs=tuple(_converted(x, rates, market) for x in inner.legs))
    if isinstance(inner, Extrapolated):
        return inner.wrapped(_Conversion(rates, market))
    if (dry := DryPath(market, NEAR).run(inner)).pays_at_touch:
        raise InputError(
            f"PaidIn.product pays at a continuously watched touch, when {rates[0]!r} is not read; "
            "pay it at expiry, or watch it on dates"
        )
    if isinstance(inner, Policy) and not (dry.valued or any(inner.terms._parts())):
        return attrs.evolve(inner, terms=_ConvertedTerms(inner.terms, rates))
    return _Converted(inner, rates, inner._has_rule or bool(dry.valued))


@attrs.frozen
class _Conversion:
    rates: tuple[str, ...]
    market: Market

    def __call__(self, inner: Product) -> Product:
        return _converted(inner, self.rates, self.market)


def _rate(path: Path, rates: Sequence[str], when: Time) -> Value:
    """A past payment is dropped, and needs no fixing."""
    found: Value = 1.0
    for name in rates if (t := path.time(when)) >= 0 else ():
        found = found * (path.spot(name, t) if t else path.live(name))
    return found


class _Abroad(Forwarding):
    """For a trade that weighs later amounts in a foreign currency against present ones."""

    def __init__(self, inner: Path, rates: Sequence[str]) -> None:
        super().__init__(inner)
        self._rates = rates

    def _change(self, start: float, end: Time) -> Value:
        return _rate(self.inner, self._rates, end) / _rate(self.inner, self._rates, start)

    def _discount(self, t: float) -> Value:
        return self.inner._discount(t) * self._change(0.0, t)

    def conditional_value(self, when: Time, flows: Cashflows, **options: Any) -> Value:
        t = self.time(when)
        own = ((u, x * self._change(t, u)) for u, x in checked_flows(flows, self, "flows"))
        return self.inner.conditional_value(when, own, **options)


@attrs.frozen
class _Converted(Product):
    product: Product
    rates: tuple[str, ...]
    chooses: bool

    @property
    def _is_stationary(self) -> bool:
        return self.product._is_stationary

    @property
    def _title(self) -> str:
        return f"PaidIn({title(self.product)})"

    def bind(self, market: Market) -> Product:
        return self

    def fit(self, pilot: Pilot) -> Product:
        def abroad(product: Product, paths: int | None) -> Path:
            if isinstance(product, DateProbe):
                pilot(product, _FEW)  # Which tells the pricer that its dates may change.
            return _Abroad(pilot(attrs.evolve(self, product=product), paths), self.rates)

        return attrs.evolve(self, product=self.product.fit(abroad if self.chooses else pilot))

    def cashflows(self, path: Path) -> Cashflows:
        own = _Abroad(path, self.rates) if self.chooses and not isinstance(path, DryPath) else path
        for when, amount in self.product.cashflows(own):
            yield when, amount * _rate(path, self.rates, when)

    def reads_on(self, market: Market) -> Observations:
        reads = super().reads_on(market)
        due = tuple(t for t in reads.payments if t >= 0)
        return Observations.union(
            [reads, Observations(spots=dict.fromkeys(self.rates, due))], market
        )


@attrs.frozen
class _ConvertedTerms(WeightedTerms):
    """The exchange rate is a weight on every amount, so the rule is fitted in foreign units."""

    rates: tuple[str, ...]

    @property
    def underlying(self) -> Any:
        return getattr(self.inner, "underlying", None)

    def weight(self, path: Path, when: Time) -> Value:
        return self.inner.weight(path, when) * _rate(path, self.rates, when)

    def exercise_value(self, path: Path, when: Time) -> Value:
        return self.inner.exercise_value(path, when) * _rate(path, self.rates, when)

    def coupons(self, path: Path) -> Cashflows:
        for when, amount in self.inner.coupons(path):
            yield when, amount * _rate(path, self.rates, when)

    def variables(self, path: Path, when: Time, assets: Sequence[str]) -> list[Value]:
        own = [name for name in assets if name not in self.rates]
        return [*self.inner.variables(path, when, own), *(path.spot(x, when) for x in self.rates)]
