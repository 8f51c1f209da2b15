"""Run a product on a few made-up paths, to learn what it reads and to catch its mistakes."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value, read_only
from mcframe.contracts.observations import Monitoring, Observations
from mcframe.contracts.path import Path, Variables
from mcframe.errors import InputError
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME, Time, describe
from mcframe.overrides import is_ours
from mcframe.validation import brief, require_known, warn

# Multiples of the spot. Both sets share their first two paths, and differ wildly in the rest.
NEAR = np.array([1.1, 0.9, 1.0, 1.02, 0.97, 1.3, 0.7])
FAR = np.array([1.1, 0.9, 0.01, 0.5, 2.0, 5.0, 100.0])
SHARED = 2


def checked_cashflows(
    product: Any, path: Path, hedged: bool = False
) -> Iterator[tuple[float, Value]]:
    """A product's cash flows with times in years. A malformed one raises ValueError."""
    flows = product.hedged_cashflows(path) if hedged else product.cashflows(path)
    return checked_flows(flows, path, "cashflows")


def checked_flows(flows: Any, path: Path, name: str) -> Iterator[tuple[float, Value]]:
    if not np.iterable(flows):
        raise ValueError(f"{name} must yield (time, amount) pairs, but returned {brief(flows)}")
    for flow in flows:
        if not (isinstance(flow, tuple | list) and len(flow) == 2):
            raise ValueError(f"{name} must yield (time, amount) pairs, got {brief(flow)}")
        when, amount = flow
        if not hasattr(amount, "dtype") or isinstance(amount, np.ma.MaskedArray):
            amount = np.ma.filled(amount, np.nan)
        if amount.dtype.kind not in "fiub":
            raise ValueError(f"the amount at {describe(when)} must be real, got {brief(flow[1])}")
        if amount.shape not in ((), (path.size,)):
            raise ValueError(
                f"the amount at {describe(when)} has shape {amount.shape}; it must be one number, "
                f"or one for each path with shape {(path.size,)}"
            )
        yield path.time(when), amount


def title(product: Any) -> str:
    """The name by which the user knows a product, whatever it was rewritten as."""
    return getattr(product, "_title", type(product).__name__)


def failure(product: Any, error: Exception) -> str:
    """A message that names the product and why it failed."""
    name = title(product)
    if "read-only" in str(error):
        return (
            f"{name} writes into an array that it was given, which is read-only; "
            "write x = x - k in place of x -= k, and np.where in place of x[mask] = k"
        )
    if "truth value of an array" in str(error):
        return (
            f"{name} uses if, max or min on an array over paths; use np.where, np.maximum or "
            "np.minimum"
        )
    if "'AssetView' object has no attribute" in str(error):
        return f"{name}: {error}; a model's market has spot, forward and carry"
    members = [*getattr(product, "__dict__", ()), *getattr(product, "__slots__", ())]
    if spent := [x for x in members if isinstance(getattr(product, x, None), Iterator)]:
        return (
            f"{name}.{spent[0]} is a generator or iterator, which is used up after one call; hold "
            f"a list or a tuple ({type(error).__name__}: {error})"
        )
    plain = isinstance(error, ValueError)
    return f"{name}: {error}" if plain else f"{name} raised {type(error).__name__}: {error}"


class _AnyVariables(Variables):
    """A dry run has no models, so it cannot know how many state variables there are."""

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(index if isinstance(index, slice) else 0)


@functools.lru_cache(maxsize=2**14)
def _wandered(spot: float, t: float, is_far: bool) -> Array:
    """It starts at the spot and then wanders, so that returns are not all zero."""
    wander = (1.0 + 0.2 * math.sin(40.0 * t)) if t else 0.0
    return read_only(spot * (FAR if is_far else NEAR) ** wander)


class DryPath(Path):
    """Answers every read with made-up values, and keeps a list of the reads."""

    def __init__(self, market: Market, multiples: Array, any_asset: bool = False) -> None:
        self.any_asset, self.pays_at_touch = any_asset, False
        self.market, self.size, self._multiples = market, len(multiples), multiples
        self.spots: dict[str, list[float]] = {}
        self.payments: list[float] = []
        self.states: list[float] = []
        self.bond_times: list[float] = []
        self.last_maturity = 0.0
        self.valued: list[float] = []
        self.decided: list[float] = []
        self.windows: list[Monitoring] = []
        self.missing: list[tuple[str, Time]] = []
        self.flows: list[tuple[float, Value]] = []

    def run(self, product: Any) -> DryPath:
        try:
            with np.errstate(all="ignore"):
                self.flows = [(t, x + 0.0) for t, x in checked_cashflows(product, self)]
        except Exception as error:
            self.refuse_missing(product)
            raise InputError(failure(product, error)) from error
        self.payments += [t for t, _ in self.flows]
        return self

    def refuse_missing(self, product: Any) -> None:
        if self.missing:
            (asset, when), more = self.missing[0], len(set(self.missing)) - 1
            raise InputError(
                f"{title(product)} needs the past fixing of {asset!r} at {describe(when)}"
                f"{f', and {more} more' if more else ''}; add it to Market.fixings"
            )

    def observations(self) -> Observations:
        def is_joint(w: Monitoring) -> bool:
            if w.start < max([*self.valued, *self.decided, 0.0]):
                return True  # Whoever decides knows of a touch, and not just its chance.
            terms = w.underlying, w.lower, w.upper
            return any(w.overlaps(o) and (o.underlying, o.lower, o.upper) != terms for o in windows)

        windows = [w for i, w in enumerate(self.windows) if w not in self.windows[:i]]
        return Observations(
            spots={name: (*times, *self.valued) for name, times in self.spots.items()},
            payments=(*self.payments, *self.valued),
            states=(*self.states, *self.valued),
            bonds=tuple(self.bond_times),
            monitored=tuple(attrs.evolve(w, joint=is_joint(w)) for w in windows),
        ).reaching(self.last_maturity, bool(self.valued))

    def spot(self, underlying: Any, when: Time) -> Value:
        if isinstance(underlying, str) and type(when) is float and when > SAME_TIME:
            return self._price(underlying, when)
        if isinstance(underlying, str) and self.time(when) <= 0:
            self.spots.setdefault(underlying, []).append(self.time(when))
        return super().spot(underlying, when)

    def conditional_value(
        self, when: Time, flows: Iterable[tuple[Time, Value]], *,
        given: Sequence[Value] | None = (), against: Value | None = None,
    ) -> Value:  # fmt: skip
        if not (isinstance(given, list | tuple | None) or getattr(given, "ndim", 0) == 2):
            raise InputError(f"given must be a list of arrays, such as [x]; got {brief(given)}")
        self.valued.append(t := self._from_today("a conditional value", when))
        self.payments += [u for u, _ in checked_flows(flows, self, "flows") if u > t]
        return read_only(self._multiples)

    def extreme_on(self, asset: str, dates: tuple[Time, ...], count: int, sign: int) -> Value:
        self.spots.setdefault(asset, []).extend(map(self.time, dates[:count]))
        return self.spot(asset, dates[count - 1])

    def _made_up(self, asset: str, t: float) -> Array:
        if asset == SHORT_RATE:
            return 0.03 * self._multiples
        if not (self.any_asset or asset in self.market.assets):
            require_known("it", [asset], self.market.assets)
        spot = 1.0 if self.any_asset else self.market.assets[asset].spot
        return _wandered(spot or float(t > 0), t, self._multiples is FAR)

    def _price(self, asset: str, t: float) -> Value:
        self.spots.setdefault(asset, []).append(t)
        return read_only(self._made_up(asset, t))

    def _missing_fixing(self, asset: str, when: Time) -> Value:
        self.missing.append((asset, when))
        guess = self._made_up(asset, self.time(when))
        return read_only(guess if self._multiples is FAR else guess * np.nan)

    def _discount(self, t: float) -> Value:
        self.payments.append(t)
        return self.market.discount(t)

    def _bond(self, t: float, maturity: float) -> Value:
        self.bond_times.append(t)
        self.last_maturity = max(self.last_maturity, maturity)
        ratio = self.market.discount(maturity) / self.market.discount(t)
        return read_only(ratio * self._multiples ** (0.01 * (maturity - t) if t else 0.0))

    def _state(self, t: float, assets: Sequence[str]) -> Variables:
        self.states.append(t)
        for asset in assets:
            self._price(asset, t)
        return _AnyVariables([read_only(0.04 * self._multiples)] * max(len(assets), 1), {})

    def _watch(self, window: Monitoring) -> list[Value]:
        self.windows.append(window)
        level, assets = window.underlying.level, window.underlying.assets
        return [level([self._price(a, t) for a in assets]) for t in (window.start, window.end)]

    def _extreme(self, window: Monitoring, sign: int) -> Value:
        first, last = self._watch(window)
        return read_only(sign * np.maximum(sign * first, sign * last))

    def _survival(self, window: Monitoring) -> Value:
        self._watch(window)
        return read_only(self._multiples / (1.0 + self._multiples))

    def _touches(self, window: Monitoring) -> Iterator[tuple[float, Value]]:
        self.pays_at_touch = True
        yield window.end, 1.0 - self._survival(window)


def require_repeats(product: Any, near: DryPath) -> None:
    """Refuse a product that holds a generator, which its first call has used up."""
    again = DryPath(near.market, NEAR).run(product)
    if (len(again.flows), again.spots) != (len(near.flows), near.spots):
        raise InputError(
            f"{title(product)} gives other cash flows when it is called again, as it does if it "
            "uses up a generator or iterator; hold a list or a tuple"
        )


def require_independent_paths(product: Any, near: DryPath, far: DryPath) -> None:
    """Refuse a product whose amount on one path changes when only other paths do."""
    a, b = (sum(x[:SHARED] if x.ndim else x for _, x in run.flows) for run in (near, far))
    if np.count_nonzero(a != b) and not np.allclose(a, b, rtol=1e-9, atol=1e-12, equal_nan=True):
        require_repeats(product, near)
        raise InputError(
            f"{title(product)} mixes paths: its amount on one path depends on the others, or it "
            "draws random numbers of its own. "
            "An amount needs shape (paths,), so use np.maximum(x, 0) in place of np.max(x, 0), "
            "and give reductions over fixings an axis=0"
        )


class _Altered(DryPath):
    """The same paths, but for their prices at one time."""

    altered_at = math.nan

    def _made_up(self, asset: str, t: float) -> Array:
        return super()._made_up(asset, t) * (1.07 if t == self.altered_at else 1.0)


def foresight(product: Any, near: DryPath) -> tuple[float, float] | None:
    """The times of a payment and of the last fixing, if the earlier depends on the later."""
    last = max((t for times in near.spots.values() for t in times), default=0.0)
    early = [(t, amount) for t, amount in near.flows if t < last - SAME_TIME]
    if not early or last <= 0:
        return None
    altered = _Altered(near.market, NEAR)
    altered.altered_at = last
    again = (amount for t, amount in altered.run(product).flows if t < last - SAME_TIME)
    for (t, amount), other in zip(early, again, strict=False):
        if not (np.array_equal(amount, other) or np.allclose(amount, other, equal_nan=True)):
            return t, last
    return None


def warn_of_foresight(product: Any, near: DryPath) -> None:
    # Built-in trades are known not to have it, and controls have it on purpose.
    if not is_ours(product) and (times := foresight(product, near)):
        warn(
            f"{title(product)} pays at time {times[0]:g} an amount that depends on a price at time "
            f"{times[1]:g}, which is not known by then. Is the payment time right?"
        )
