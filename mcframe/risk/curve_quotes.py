"""How a market's bootstrapped curves follow their quotes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.market.market import Market
from mcframe.risk.parameters import Address

Quote = tuple[Address, str]
"""A curve's address, and the label of one of its quotes."""


@attrs.frozen(eq=False)
class QuotedCurves:
    """A curve that forecasts is fitted again when the one that discounted its swaps moves."""

    market: Market
    curves: Mapping[Address, Any]

    def quotes(self) -> Iterator[Quote]:
        return ((at, label) for at, curve in self.curves.items() for label in curve.quotes.rates)

    def rate(self, quote: Quote) -> float:
        return float(self.curves[quote[0]].quotes.rates[quote[1]])

    def zero_rates(self, shifts: Mapping[Quote, float]) -> dict[Address, float]:
        """By pillar, for the curves that some shifts move."""
        moved: dict[Address, Any] = {}
        for at, curve in sorted(
            self.curves.items(), key=lambda x: x[1].quotes.discount is not None
        ):
            own = {label: x for (home, label), x in shifts.items() if home == at}
            others = (x for home, x in moved.items() if self.curves[home] == curve.quotes.discount)
            if (discount := next(others, None)) or own:
                moved[at] = curve.quotes.moved(own, discount or curve.quotes.discount)
        return {
            (*at, "rates", k): float(-np.log(factor) / self.market.time(when))
            for at, curve in moved.items()
            for k, (when, factor) in enumerate(
                zip(curve.times, curve.discount_factors, strict=True)
            )
        }

    def slopes(self, quote: Quote) -> dict[Address, float]:
        up, down = (self.zero_rates({quote: x}) for x in (1e-5, -1e-5))
        return {at: slope for at in up if abs(slope := (up[at] - down[at]) / 2e-5) > 1e-10}
