"""Currency smiles, quoted by the at-the-money volatility, risk reversals and butterflies."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.errors import AccuracyWarning, InputError
from mcframe.market.deltas import Deltas
from mcframe.market.market import Market
from mcframe.market.parity import with_forwards
from mcframe.market.quote_forms import scattered_columns
from mcframe.market.quotes import Terms
from mcframe.market.tables import Reader, cells, columns_of, key
from mcframe.numerics.implied import log_time_value, log_vega
from mcframe.validation import brief, warn

# The first of each field's names that a table has is used.
_NAMES = {
    "expiry": "expiry expirydate expiration maturity t time tenor",
    "atm": "atm atmvol",
    "forward": "forward fwd outright",
    "delta": "delta conv convention deltatype deltaconvention",
}
_WING = re.compile(r"(?:(\d+)d?(rr|bf|fly|str)|(rr|bf|fly|str)(\d+)d?)")


def _field(label: Any) -> str | None:
    if wing := _WING.fullmatch(key(label)):
        return ("rr" if "rr" in wing.groups() else "bf") + (wing[1] or wing[4])
    return next((field for field, names in _NAMES.items() if key(label) in names.split()), None)


def _found(table: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    columns = [] if table is None else columns_of(table, "VolSurface's quotes")
    ranks = {name: -k for names in _NAMES.values() for k, name in enumerate(names.split())}
    ordered = sorted(columns, key=lambda x: ranks.get(key(x[0]), 0))
    found, by_label = {_field(label): values for label, values in ordered}, dict(columns)
    for name, x in given.items():
        if _field(name) is None:
            raise InputError(
                "a keyword of VolSurface.from_fx must be expiry, atm, forward, or a wing such as "
                f"rr25 or bf10; got {name!r}"
            )
        found |= (
            {} if x is None else {_field(name): by_label.get(x, x) if isinstance(x, str) else x}
        )
    wings = {field[2:] for field in found if field and field[2:].isdigit()}
    for field in "expiry", "atm", *(kind + size for size in wings for kind in ("rr", "bf")):
        if field not in found:
            raise InputError(
                f"VolSurface's quotes have no {field}; give {field}= as values or as "
                "the name of a column"
            )
    return {field: values for field, values in found.items() if field}


@attrs.frozen(eq=False)
class FxSmiles:
    """One row for each expiry, and one column for each size of delta."""

    market: Market
    expiries: Any
    deltas: Deltas
    sizes: Array
    atm: Array
    reversals: Array
    butterflies: Array
    atm_is_forward: bool

    @classmethod
    def read(
        cls, market: Market, asset: str, table: Any, given: Mapping[str, Any], reader: Reader,
        percent: bool, atm_is_forward: bool,
    ) -> FxSmiles:  # fmt: skip
        found = _found(table, given)
        expiries = np.ravel(reader.times("VolSurface.expiry", found["expiry"]))

        def column(field: str) -> Array:
            own = attrs.evolve(reader, in_percent=percent and field != "forward")
            values = np.ravel(own.numbers(f"VolSurface.{field}", found[field]))
            if values.size not in (1, expiries.size):
                raise InputError(
                    f"VolSurface.{field} must have one entry for each of the {expiries.size} "
                    f"expiries, got {values.size}"
                )
            return np.broadcast_to(values / 100 if own.in_percent else values, expiries.size)

        time = np.array([[np.nan if x is None else market.time(x)] for x in expiries])
        if not np.all(time > 0):
            raise InputError(
                "VolSurface.expiry must be after today, got "
                f"{brief(expiries[~(time[:, 0] > 0)][0])}"
            )
        if np.nanmedian(atm := column("atm")) >= 2:
            raise InputError(
                f"VolSurface.atm must be decimals, got {np.nanmedian(atm):g}; give percent=True"
            )
        if "forward" in found:
            forwards, spot = column("forward"), market.assets[asset].spot
            if np.any(
                off := ~(np.abs(np.log(np.abs(forwards / spot) + 1e-300)) < 0.05 + time[:, 0])
                | (forwards < 0)
            ):
                raise InputError(
                    f"VolSurface.forward must be an outright rate near the spot {spot:g}, not "
                    f"points; got {forwards[off][0]:g}"
                )
            market = with_forwards(market, asset, dict(zip(expiries, forwards, strict=True)))
        sizes = sorted({int(field[2:]) for field in found if field[2:].isdigit()})
        reversals, butterflies = (
            np.reshape([column(f"{kind}{x}") for x in sizes], (-1, expiries.size)).T
            for kind in ("rr", "bf")
        )
        terms = Terms.on(market, asset, time, np.ones(time.shape))
        deltas = Deltas(cells(found.get("delta", "spot")), market.assets[asset].spot, terms)
        return cls(
            market,
            expiries,
            deltas,
            np.array(sizes) / 100,
            atm[:, None],
            reversals,
            butterflies,
            atm_is_forward,
        )

    def _wing_strikes(self, vols: Array) -> Array:
        return self.deltas.strikes(np.r_[-self.sizes, self.sizes], np.where(vols > 0, vols, 0.2))

    def columns(self, butterflies: Array) -> dict[str, Any]:
        """Each expiry's puts, its at-the-money quote and its calls, for these smile strangles."""
        middle, half = self.atm + butterflies, self.reversals / 2
        vols = np.hstack([middle - half, middle + half])
        neutral = self.deltas.strikes(np.zeros(1), np.where(self.atm > 0, self.atm, 0.2))
        centre = self.deltas.terms.forward if self.atm_is_forward else neutral
        strikes, vols = (
            np.insert(x, [self.sizes.size], y, axis=1)
            for x, y in ((self._wing_strikes(vols), centre), (vols, self.atm))
        )
        order = np.argsort(strikes, axis=1)
        strikes, vols = (np.take_along_axis(x, order, 1) for x in (strikes, vols))
        return scattered_columns(
            None, {"expiry": self.expiries[:, None], "strike": strikes, "vol": vols}
        )

    def matching_market_strangles(
        self, surface_of: Callable[[dict[str, Any]], Any]
    ) -> dict[str, Any]:
        """The columns whose own surface prices each strangle as its single volatility does."""
        flat, terms = np.tile(self.atm + self.butterflies, 2), self.deltas.terms
        strikes, root, smile = self._wing_strikes(flat), np.sqrt(terms.time), self.butterflies
        k = np.log(strikes / terms.forward)

        def both_legs(logs: Array) -> Array:
            return np.add(*np.hsplit(np.exp(logs + k / 2), 2))

        wanted, vega = (
            both_legs(log_time_value(k, flat * root)),
            both_legs(log_vega(k, flat * root)) * root,
        )
        for _ in range(20):
            vols = surface_of(self.columns(smile)).vol(expiry=terms.time, strike=strikes)
            miss = np.nan_to_num((wanted - both_legs(log_time_value(k, vols * root))) / vega)
            if np.abs(miss).max(initial=0.0) < 1e-7:
                break
            smile = smile + miss
        if np.abs(miss).max(initial=0.0) > 1e-4:
            when = self.expiries[np.abs(miss).max(axis=1).argmax()]
            warn(
                f"no smile meets the market strangle at {when}: it is missed by "
                f"{100 * np.abs(miss).max():.2f} vol points",
                AccuracyWarning,
            )
        return self.columns(smile)
