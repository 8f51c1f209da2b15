"""Simulated prices, handed to the user."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.contracts.observations import Observations
from mcframe.contracts.underlyings import UnderlyingLike, as_underlying
from mcframe.display import html_table, pandas
from mcframe.engine.planning import plan
from mcframe.engine.runner import Runner, split
from mcframe.engine.sampler import block_size_for
from mcframe.engine.setup import Setup
from mcframe.engine.simulated_path import SimulatedPath
from mcframe.engine.simulation import Simulation
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME, Time, describe
from mcframe.randomness.base import RandomSource, Transform
from mcframe.randomness.noise import SourceNoise
from mcframe.validation import brief, require_known

MAX_VALUES = 2**30


@attrs.frozen(eq=False, repr=False)
class Paths(Mapping[str, Array]):
    """What :meth:`MonteCarloPricer.simulate` returns: for each asset, a (paths, times) array.

    With a ``short_rate`` model, ``"rate"`` holds the short rate.

    Attributes
    ----------
    times : array
        Year fractions, in the order asked for.
    seed : int

    Examples
    --------
    >>> paths = pricer.simulate([0.5, 1.0], paths=1000)
    >>> paths["ACME"].shape, paths.spot("ACME", 1.0).shape
    ((1000, 2), (1000,))
    """

    times: Array
    seed: int
    _prices: Mapping[str, Array]
    _market: Market

    def __getitem__(self, asset: str) -> Array:
        return self._prices[asset]

    def __iter__(self) -> Iterator[str]:
        return iter(self._prices)

    def __len__(self) -> int:
        return len(self._prices)

    def __repr__(self) -> str:
        count = len(next(iter(self.values()), ()))
        return f"Paths({count:,} paths of {brief(list(self))} at {len(self.times)} times)"

    def to_frame(self) -> Any:
        """A pandas table with a row for each path and time, and a column for each asset."""
        count = len(next(iter(self.values()), ()))
        index = pandas().MultiIndex.from_product([range(count), self.times], names=["path", "time"])
        return pandas().DataFrame({name: rows.ravel() for name, rows in self.items()}, index)

    def _repr_html_(self) -> str:
        rows = [
            [name, *(f"{x:.6g}" for x in (t, column.mean(), *np.quantile(column, [0.05, 0.95])))]
            for name, prices in self.items()
            for t, column in zip(self.times, prices.T, strict=True)
        ]
        return html_table(repr(self), ["", "time", "mean", "5%", "95%"], rows)

    def spot(self, underlying: UnderlyingLike, when: Time) -> Array:
        """An asset's price, or an Underlying's level, on every path at one of the times.

        Parameters
        ----------
        underlying : str or Underlying
            An asset's name, or a level made of several, such as a :class:`Basket`.
        when : time
            A year fraction, or a date.
        """
        matches = np.flatnonzero(np.abs(self.times - self._market.time(when)) <= SAME_TIME)
        if not matches.size:
            raise InputError(
                f"when must be one of the simulated times {brief(self.times.tolist())}, "
                f"got {describe(when)}"
            )
        underlying = as_underlying(underlying)
        require_known("Paths.spot", underlying.assets, self._prices)
        level: Array = underlying.level([self[name][:, matches[0]] for name in underlying.assets])
        return level


@attrs.frozen
class _Prices:
    simulation: Simulation
    source: RandomSource
    transform: Transform
    times: Sequence[Time]

    def __call__(self, block: range) -> dict[str, Array]:
        with np.errstate(all="ignore"):
            path = SimulatedPath(self.simulation, SourceNoise(self.source, self.transform, block))
        names = self.simulation.schemes
        return {name: np.stack([path.spot(name, t) for t in self.times], axis=1) for name in names}


def simulate_paths(
    setup: Setup, source: RandomSource, transform: Transform, runner: Runner,
    times: Sequence[Any], paths: int,
) -> Paths:  # fmt: skip
    """Every risk factor's price at some times, on exactly this many paths."""
    market, values = setup.market, paths * len(times) * len(setup.models)
    if values > MAX_VALUES:
        raise InputError(
            f"paths x times x assets must be at most {MAX_VALUES:,} ({MAX_VALUES >> 27} GB), got "
            f"{values:,}; to average over more paths, write a Product and price it"
        )
    source.check_request(range(paths), range(0))
    for name in setup.models:
        for when in times:
            if market.time(when) < 0 and market.fixing(name, when) is None:
                raise InputError(
                    f"times must be from today on, or have a fixing; {name!r} has none at "
                    f"{describe(when)}"
                )
    reads = Observations(spots=dict.fromkeys(setup.models, tuple(times)))
    simulation = plan(setup, [Observations.union([reads], market)])
    blocks = list(split(range(paths), block_size_for(2 * simulation.rows_held)))
    prices = {name: np.empty((paths, len(times))) for name in setup.models}
    parts = runner.map(_Prices(simulation, source, transform, times), blocks)
    for block, part in zip(blocks, parts, strict=True):
        for name, rows in part.items():
            prices[name][block.start : block.stop] = rows
    return Paths(np.array([market.time(when) for when in times]), source.seed, prices, market)
