"""What a product reads, and when."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import attrs

from mcframe.contracts.underlyings import Underlying, as_underlying
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME, Time, time_point, time_points
from mcframe.validation import (
    checked,
    instance_of,
    label,
    mapping_of,
    sequence_of,
)


@attrs.frozen
class Monitoring:
    """A window in which an underlying is watched continuously.

    Parameters
    ----------
    underlying : str or Underlying
        An asset's name, or a level made of several, such as a :class:`Basket`.
    start, end : time
        The ends of the window, from today on.
    lower, upper : float, optional
        The barriers. ``-inf`` stands for reading the minimum, and ``inf`` the maximum.
    joint : bool, default False
        Whether it is combined with another window's result. Survival is then read off the drawn
        extremes, because probabilities of the same stretch of path do not multiply.

    Examples
    --------
    >>> window = mc.Monitoring("ACME", 0.0, 1.0, lower=90.0)
    """

    underlying: Underlying = attrs.field(converter=as_underlying)
    start: Any = attrs.field(converter=checked(time_point))
    end: Any = attrs.field(converter=checked(time_point))
    lower: float | None = attrs.field(default=None, kw_only=True)
    upper: float | None = attrs.field(default=None, kw_only=True)
    joint: bool = attrs.field(default=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        levels = [level for level in (self.lower, self.upper) if level is not None]
        if not levels or any(getattr(x, "ndim", 0) or x != x for x in levels):
            raise InputError(
                "continuous monitoring needs a lower or an upper barrier, each one number; "
                f"got lower={self.lower!r} and upper={self.upper!r}"
            )
        if len(levels) == 2 and levels[0] >= levels[1]:
            raise InputError(f"upper must be above lower ({self.lower}), got {self.upper}")
        in_years = isinstance(self.start, float) and isinstance(self.end, float)
        if in_years and self.end < self.start - SAME_TIME:
            raise InputError(f"a window's end must not be before {self.start}, got {self.end}")

    @property
    def sides(self) -> tuple[bool, bool]:
        """Whether the lower and the upper side are watched.

        :meta private:
        """
        return self.lower is not None, self.upper is not None

    def overlaps(self, other: Monitoring) -> bool:
        """Whether two windows in year fractions share a stretch of time.

        :meta private:
        """
        return bool(min(self.end, other.end) - max(self.start, other.start) > SAME_TIME)


@attrs.frozen(kw_only=True)
class Observations:
    """Everything that a product reads from a path. The time grid is built from it.

    Parameters
    ----------
    spots : mapping of str to list of times, optional
        When each asset's price is read.
    payments : list of times, optional
        When it may pay, or reads a discount factor. Needed only with stochastic rates.
    states : list of times, optional
        When it reads :meth:`Path.state`.
    bonds : list of times, optional
        When it reads :meth:`Path.bond`.
    monitored : list of Monitoring, optional
        Its continuous windows.

    Examples
    --------
    >>> reads = mc.Observations(spots={"ACME": [0.5, 1.0]}, payments=[1.0])
    """

    spots: Mapping[str, tuple[Any, ...]] = attrs.field(
        converter=checked(mapping_of(label, time_points)), factory=dict
    )
    payments: tuple[Any, ...] = attrs.field(converter=checked(time_points), default=())
    states: tuple[Any, ...] = attrs.field(converter=checked(time_points), default=())
    bonds: tuple[Any, ...] = attrs.field(converter=checked(time_points), default=())
    monitored: tuple[Monitoring, ...] = attrs.field(
        converter=checked(sequence_of(instance_of(Monitoring), at_least=0)), default=()
    )
    last_maturity: float = attrs.field(default=0.0, init=False, eq=False, repr=False)
    """Of the bonds that a dry run read.

    :meta private:
    """

    asks_values: bool = attrs.field(default=False, init=False, eq=False, repr=False)
    """Whether a dry run asked for a conditional value.

    :meta private:
    """

    def reaching(self, maturity: float, asks_values: bool = False) -> Observations:
        """:meta private:"""
        object.__setattr__(self, "last_maturity", maturity)
        object.__setattr__(self, "asks_values", asks_values)
        return self

    @classmethod
    def union(cls, parts: Iterable[Observations], market: Market) -> Observations:
        """All the reads of several products, as sorted year fractions.

        :meta private:
        """
        spots: dict[str, set[Time]] = {}
        payments: set[Time] = set()
        states: set[Time] = set()
        bonds: set[Time] = set()
        monitored: list[Monitoring] = []
        maturity, asks_values = 0.0, False
        for part in parts:
            maturity, asks_values = (
                max(maturity, part.last_maturity),
                asks_values or part.asks_values,
            )
            for asset, times in part.spots.items():
                spots.setdefault(asset, set()).update(times)
            payments.update(part.payments)
            states.update(part.states)
            bonds.update(part.bonds)
            for w in part.monitored:
                window = attrs.evolve(w, start=market.time(w.start), end=market.time(w.end))
                monitored += [] if window in monitored else [window]

        def in_years(times: set[Time]) -> tuple[float, ...]:
            return tuple(sorted(set(map(market.time, times)))) if times else ()

        return cls(
            spots={asset: in_years(times) for asset, times in spots.items()},
            payments=in_years(payments),
            states=in_years(states),
            bonds=in_years(bonds),
            monitored=tuple(monitored),
        ).reaching(maturity, asks_values)

    @property
    def assets(self) -> list[str]:
        """Every asset that is read.

        :meta private:
        """
        watched = (name for window in self.monitored for name in window.underlying.assets)
        return list(dict.fromkeys([*self.spots, *watched]))

    @property
    def read_times(self) -> list[Any]:
        """Every time at which something other than a discount factor is read.

        :meta private:
        """
        edges = (t for window in self.monitored for t in (window.start, window.end))
        fixings = (t for times in self.spots.values() for t in times)
        return [*fixings, *self.states, *self.bonds, *edges]
