"""Valuation adjustments as weighted sums of a profile."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.exposure.credit import accrued, default_chances, rates_like
from mcframe.exposure.run import NEGATIVE, POSITIVE
from mcframe.market.curves import zero_curve
from mcframe.market.market import Market
from mcframe.risk.inputs import label
from mcframe.validation import PROBABILITY, is_number


@attrs.frozen
class Terms:
    """One adjustment's inputs, by name."""

    kind: str
    inputs: Mapping[str, Any]

    @classmethod
    def of_default(cls, kind: str, market: Market, hazard: Any, recovery: Any = 0.4) -> Terms:
        return cls(
            kind,
            {
                "hazard": rates_like("hazard", hazard, market),
                "recovery": PROBABILITY("recovery", recovery),
            },
        )

    @classmethod
    def of_funding(cls, kind: str, market: Market, borrowing: Any, lending: Any = None) -> Terms:
        given = {"borrowing": borrowing} | ({} if lending is None else {"lending": lending})
        return cls(
            kind, {name: rates_like(name, x, market, signed=True) for name, x in given.items()}
        )

    def weights(self, market: Market, dates: Sequence[float]) -> Array:
        """On the positive and the negative exposure at each date."""
        weights, inputs = np.zeros((2, len(dates))), self.inputs
        if self.kind == "fva":
            spreads = inputs["borrowing"], inputs.get("lending", inputs["borrowing"])
            weights[:] = [
                sign * np.diff(accrued(x, market, dates), prepend=0.0)
                for sign, x in zip((1, -1), spreads, strict=True)
            ]
        else:
            losses = (1 - inputs["recovery"]) * default_chances(inputs["hazard"], market, dates)
            weights[POSITIVE if self.kind == "cva" else NEGATIVE] = losses
        return weights

    def slopes(self, market: Market, dates: Sequence[float]) -> Iterator[tuple[str, Array]]:
        """Of the weights, in each input as a whole and in each of its entries."""
        for name, value in self.inputs.items():
            for suffix, moved in _moves(value, market):
                up, down = (
                    Terms(self.kind, {**self.inputs, name: moved(x)}).weights(market, dates)
                    for x in (2e-7, 0.0)
                )
                yield f"{self.kind}.{name}{suffix}", (up - down) / 2e-7


def _moves(value: Any, market: Market) -> Iterator[tuple[str, Any]]:
    if is_number(value):
        yield "", lambda x: value + x
    elif isinstance(value, Mapping):
        for own in (None, *value):
            yield (
                "" if own is None else f"[{label(own)}]",
                lambda x, own=own: {t: v + x * (own in (None, t)) for t, v in value.items()},
            )
    else:
        yield "", lambda x: _Spread(zero_curve("the curve", value, market.clock), x)


@attrs.frozen
class _Spread:
    curve: Any
    spread: float

    def discount(self, t: float) -> float:
        return float(np.exp(-(self.curve.zero_rate(t) + self.spread) * t))
