"""The interface for trades."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import attrs

from mcframe.arrays import Value
from mcframe.contracts.dry_run import (
    FAR,
    NEAR,
    DryPath,
    require_independent_paths,
    warn_of_foresight,
)
from mcframe.contracts.observations import Observations
from mcframe.contracts.path import Path
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.times import Time
from mcframe.overrides import evolved
from mcframe.validation import (
    REAL,
    brief,
    checked,
    instance_of,
    is_number,
    sequence_of,
)

Cashflows: TypeAlias = Iterable[tuple[Time, Value]]

Pilot: TypeAlias = "Callable[[Product, int | None], Path]"
"""``pilot(product, paths)`` simulates what a product reads, apart from the paths that price it."""


class Product(ABC):
    """A trade: a function from paths to cash flows. It names no model.

    A subclass has a :meth:`cashflows` method, and does not change. Products add and scale:
    ``a + 2 * b`` is a product.

    Examples
    --------
    >>> @attrs.frozen
    ... class RangeAccrual(mc.Product):
    ...     asset: str
    ...     days: tuple[float, ...]
    ...     low: float
    ...     high: float
    ...     def cashflows(self, path):
    ...         spots = [path.spot(self.asset, t) for t in self.days]
    ...         inside = sum(np.where((s > self.low) & (s < self.high), 1.0, 0.0) for s in spots)
    ...         yield self.days[-1], inside / len(self.days)
    >>> round(pricer.price(RangeAccrual("ACME", (0.5, 1.0), 90, 110)).value, 2)
    0.43
    """

    @abstractmethod
    def cashflows(self, path: Path) -> Cashflows:
        """Yield (payment time, undiscounted amount), with one amount per path or one for all.

        The pricer discounts them, and drops those paid before today.

        Parameters
        ----------
        path : Path
            A block of simulated paths.
        """

    def observations(self) -> Observations:
        """What :meth:`cashflows` reads. By default it is learnt from a dry run.

        Override it if the reads depend on the simulated values. Called on its own it has no market,
        so the default then refuses dates, past fixings and barriers.
        """
        try:
            return self._dry_reads(Market(0.0), any_asset=True)
        except InputError as error:
            raise InputError(f"{error} (observations() ran without a market)") from error

    def reads_on(self, market: Market) -> Observations:
        """What the pricer takes it to read.

        :meta private:
        """
        if type(self).observations is Product.observations:
            return self._dry_reads(market)
        declared = self.observations()
        if not isinstance(declared, Observations):
            raise InputError(
                f"{type(self).__name__}.observations must return an Observations, "
                f"got {brief(declared)}"
            )
        return Observations.union([declared], market)

    def bind(self, market: Market) -> Product:
        """The product to price on this market: the place to check and settle dated terms, once.

        By default it binds the products held in its fields.

        Parameters
        ----------
        market : Market
            Today's curves, prices and dates.
        """
        return self._replace_parts(lambda part: part.bind(market))

    def fit(self, pilot: Pilot) -> Product:
        """The product with whatever it must learn from pilot paths, such as an exercise rule.

        By default it fits the products held in its fields.

        Parameters
        ----------
        pilot : function
            From a product and a number of paths, or None, to an independent :class:`Path`.
        """
        return self._replace_parts(lambda part: part.fit(pilot))

    def diagnostics(self) -> Mapping[str, Any]:
        """Facts about a fitted product that its result should carry."""
        return {key: x for part in self._parts() for key, x in part.diagnostics().items()}

    def known_controls(
        self, market: Market, models: Mapping[str, Any]
    ) -> Sequence[tuple[Product, float]]:
        """For :class:`ControlVariates`: products that move like this one, each with its value.

        They are used beside the automatic ones. By default there are none.

        Parameters
        ----------
        market : Market
            Today's curves, prices and dates.
        models : mapping of str to Model
            The pricer's, by asset.
        """
        return ()

    def conditional_cashflows(self, path: Path) -> Cashflows:
        """For :class:`Conditional`: smoother cash flows of the same value.

        Parameters
        ----------
        path : Path
            A block of simulated paths.
        """
        return self.cashflows(path)

    def hedged_cashflows(self, path: Path) -> Cashflows:
        """What the engine values: with any hedge, which is worth nothing and lessens the noise.

        A wrapper that multiplied a hedge's flows by anything random would make them worth
        something, so they stay out of :meth:`cashflows`.

        :meta private:
        """
        return self.cashflows(path)

    def bias_of_dates(self) -> Product | None:
        """For a fitted product whose dates stand for continuous time, one that is worth its bias.

        :meta private:
        """
        gaps = [part.bias_of_dates() for part in self._parts()]
        if not any(gaps):
            return None
        own = iter(gaps)
        moved = self._replace_parts(lambda part: part + gap if (gap := next(own)) else part)
        return Combination((1.0, -1.0), (moved, self))

    @property
    def _is_stationary(self) -> bool:
        """Whether all that it has fitted makes best choices, whose moves leave its value be."""
        return False

    def _valued_at(self, times: Sequence[float]) -> Product:
        """For exposure: one whose flows after each time are worth what this is then."""
        return self._changed(lambda part: part._valued_at(times))

    def _as_one_trade(self) -> Product:
        """With no extrapolation between trades in it, which only a linear use would survive."""
        return self._changed(lambda part: part._as_one_trade())

    def _changed(self, change: Callable[[Product], Product]) -> Product:
        """Itself, unless a part changes."""
        own = {id(part): change(part) for part in self._parts()}
        is_same = all(own[id(part)] is part for part in self._parts())
        return self if is_same else self._replace_parts(lambda part: own[id(part)])

    @property
    def _has_rule(self) -> bool:
        """Whether it, or a trade inside it, is exercised by a fitted rule."""
        return any(part._has_rule for part in self._parts())

    @property
    def _feels_rule(self) -> bool:
        """Whether it holds a trade whose rule may not be the best for the whole."""
        return not self._is_stationary and any(part._has_rule for part in self._parts())

    def _own_class(self) -> type:
        """The class that the user wrote, whatever it was rewritten as."""
        return type(self)

    def _dry_reads(self, market: Market, any_asset: bool = False) -> Observations:
        return self._with_parts(DryPath(market, NEAR, any_asset).run(self), market)

    def _with_parts(self, run: DryPath, market: Market) -> Observations:
        parts = self._parts()
        declared = [x.observations() if run.any_asset else x.reads_on(market) for x in parts]
        return Observations.union([run.observations(), *declared], market)

    def _parts(self) -> Iterator[Product]:
        for value in self._holders().values():
            yield from [value] if isinstance(value, Product) else value

    def _holders(self) -> dict[str, Any]:
        """The fields that hold a product or a list of them."""
        fields = getattr(type(self), "__attrs_attrs__", ())
        values = ((x.alias, getattr(self, x.name, None)) for x in fields if x.init)
        return {name: x for name, x in values if type(x) not in (str, float) and _holds_products(x)}

    def _replace_parts(self, change: Callable[[Product], Product]) -> Product:
        changes = {
            name: change(value) if isinstance(value, Product) else tuple(map(change, value))
            for name, value in self._holders().items()
        }
        changed: Product = evolved(self, **changes) if changes else self
        return changed

    def _legs(self) -> tuple[tuple[float, ...], tuple[Product, ...]]:
        return (1.0,), (self,)

    def __add__(self, other: Product) -> Product:
        if not isinstance(other, Product):
            return NotImplemented
        (quantities, legs), (more_quantities, more_legs) = self._legs(), other._legs()
        return Combination(quantities + more_quantities, legs + more_legs)

    def __radd__(self, other: object) -> Product:
        return self if is_number(other) and other == 0 else NotImplemented  # For sum().

    def __mul__(self, factor: float) -> Product:
        if not is_number(factor):
            return NotImplemented
        quantities, legs = self._legs()
        return Combination(tuple(float(factor) * quantity for quantity in quantities), legs)

    __rmul__ = __mul__
    __array_ufunc__ = None  # So that a NumPy number on the left defers to __rmul__.

    def __truediv__(self, divisor: float) -> Product:
        return self * (1.0 / divisor)

    def __neg__(self) -> Product:
        return self * -1.0

    def __sub__(self, other: Product) -> Product:
        return self + -other


@attrs.frozen
class Combination(Product):
    """Multiples of several products, as ``a + 2 * b`` makes. Each leg is exercised on its own."""

    quantities: tuple[float, ...] = attrs.field(converter=checked(sequence_of(REAL)))
    legs: tuple[Product, ...] = attrs.field(converter=checked(sequence_of(instance_of(Product))))

    def cashflows(self, path: Path) -> Cashflows:
        return self._scaled(leg.cashflows(path) for leg in self.legs)

    def hedged_cashflows(self, path: Path) -> Cashflows:
        return self._scaled(leg.hedged_cashflows(path) for leg in self.legs)

    def _scaled(self, by_leg: Iterable[Cashflows]) -> Cashflows:
        for quantity, flows in zip(self.quantities, by_leg, strict=True):
            for when, amount in flows:
                yield when, amount if quantity == 1 else quantity * amount

    def bind(self, market: Market) -> Product:
        # An expired leg may lack its fixings, and must not hold up the rest.
        bound = (leg.bind(market) for leg in self.legs)
        legs = (Expired() if rehearse(leg, market) is None else leg for leg in bound)
        return Combination(self.quantities, tuple(legs))

    def reads_on(self, market: Market) -> Observations:
        return Observations.union((leg.reads_on(market) for leg in self.legs), market)

    @property
    def _feels_rule(self) -> bool:
        return any(leg._feels_rule for leg in self.legs)

    def _legs(self) -> tuple[tuple[float, ...], tuple[Product, ...]]:
        return self.quantities, self.legs


@attrs.frozen
class Expired(Product):
    """Stands for a trade that has nothing left to pay."""

    def cashflows(self, path: Path) -> Cashflows:
        return ()


@attrs.frozen
class Payment(Product):
    """A known amount."""

    when: Time
    amount: float

    def cashflows(self, path: Path) -> Cashflows:
        yield self.when, self.amount


@attrs.frozen
class Holding(Product):
    """A level, paid when it is read."""

    underlying: Any
    when: float

    def cashflows(self, path: Path) -> Cashflows:
        yield self.when, path.spot(self.underlying, self.when)


@attrs.frozen
class DateProbe(Holding):
    """Read on a pilot, for a product that will then choose other dates than it had."""


@attrs.frozen
class WatchedPilot:
    """A pilot that keeps a list of the products that asked it for paths."""

    pilot: Pilot
    asked: list[Product] = attrs.Factory(list)

    def __call__(self, product: Product, paths: int | None) -> Path:
        self.asked.append(product)
        return self.pilot(product, paths)


def _holds_products(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return bool(value) and all(isinstance(x, Product) for x in value)
    return isinstance(value, Product)


def rehearse(product: Product, market: Market) -> Observations | None:
    """Check a bound product before any path is drawn. Gives its reads, or None if expired."""
    near, far = DryPath(market, NEAR).run(product), DryPath(market, FAR).run(product)
    kind = type(product)
    if kind.observations is Product.observations and kind.reads_on is Product.reads_on:
        reads = product._with_parts(near, market)
    else:
        paid = near.observations() if near.valued else Observations(payments=tuple(near.payments))
        reads = Observations.union([product.reads_on(market), paid], market)
    pays_no_more = max([*reads.payments, *far.payments], default=-1.0) < 0
    if pays_no_more and max(reads.read_times, default=0.0) <= 0:
        return None
    near.refuse_missing(product)
    require_independent_paths(product, near, far)
    warn_of_foresight(product, near)
    return reads
