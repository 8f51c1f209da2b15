"""A netting set's exposure through time, and the adjustments that follow from it."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, read_only
from mcframe.contracts.product import Product
from mcframe.display import html_table, pandas
from mcframe.engine.pilots import Pilots
from mcframe.errors import InputError
from mcframe.exposure.adjustments import Terms
from mcframe.exposure.credit import WrongWay
from mcframe.exposure.groups import Groups, Quantiles, with_noise
from mcframe.exposure.netting import COLLATERAL, NettingSet
from mcframe.exposure.run import DEFAULTS, NEGATIVE, POSITIVE, UNDISCOUNTED, Run
from mcframe.exposure.sensitivities import Sensitivities
from mcframe.market.market import Market
from mcframe.market.times import SAME_TIME, Time, describe
from mcframe.running.result import Result, plain_data, shown
from mcframe.validation import Real, brief, instance_of

_LEVEL = Real(above=0, below=1)


def exposure_dates(market: Market, times: Sequence[Time]) -> tuple[float, ...]:
    """In years, after today's own."""
    years = [market.time(when) for when in times]
    for k, t in enumerate(years):
        if t < 0 or (k and t - years[k - 1] < SAME_TIME):
            raise InputError(
                f"times must be increasing, and from today on; got {describe(times[k])} at "
                f"position {k}"
            )
    return (0.0,) * bool(years[0]) + tuple(years)


class ExposureProfile:
    """Expected exposure by date, with the adjustments that follow: a trade's share, or a change.

    Exposure is the value just after each date's payments, less any collateral. Every figure is a
    :class:`Result`, under the risk-neutral measure of the pricer's models.

    Attributes
    ----------
    times : array
        The dates, as year fractions.

    Examples
    --------
    >>> share = pricer.exposure({"call": call, "hedge": -0.5 * call}, [0.5]).shares["hedge"]
    >>> round(share.epe[0].value, 1)
    -5.2
    """

    def __init__(self, run: Run, groups: Groups, count: int) -> None:
        self._run, self._groups, self._asked = run, groups, slice(-count, None)
        self.times: Array = read_only(np.array(run.netting.dates[self._asked]))

    def _row(self, row: int) -> tuple[Result, ...]:
        return self._groups.results(lambda means: means[row, self._asked])

    @functools.cached_property
    def epe(self) -> tuple[Result, ...]:
        """By date, the expected positive exposure, discounted to today along each path."""
        return self._row(POSITIVE)

    @functools.cached_property
    def ene(self) -> tuple[Result, ...]:
        """By date, the expected negative exposure, discounted, as a positive number."""
        return self._row(NEGATIVE)

    def _weights(self, terms: Terms) -> Array:
        return terms.weights(self._run.setup.market, self._run.netting.dates)

    def _weighted(self, weights: Array) -> Result:
        return self._groups.results(lambda means: np.sum(weights * means[:2]))[0]

    def cva(self, hazard: Any, recovery: float = 0.4) -> Result:
        """What the counterparty's default costs, with default at the end of each period.

        It counts defaults up to the last date, and leaves out one's own.

        Parameters
        ----------
        hazard : float, mapping of time to float, or Curve
            The default intensity a year: one, each until its time, or a curve whose discount factor
            is the chance of survival.
        recovery : float, default 0.4
            The share of the exposure that is recovered.
        """
        return self._weighted(
            self._weights(Terms.of_default("cva", self._run.setup.market, hazard, recovery))
        )

    def dva(self, hazard: Any, recovery: float = 0.4) -> Result:
        """What one's own default saves, as a positive number.

        Parameters
        ----------
        hazard, recovery
            One's own, as for :meth:`cva`.
        """
        return self._weighted(
            self._weights(Terms.of_default("dva", self._run.setup.market, hazard, recovery))
        )

    def fva(self, borrowing: Any, lending: Any = None) -> Result:
        """The cost of funding the positive exposure, less the gain on the negative.

        Each period accrues on the exposure at its end, whoever may have defaulted.

        Parameters
        ----------
        borrowing : float, mapping of time to float, or Curve
            The spread a year over the discount rate, in the forms of a hazard.
        lending : float, mapping of time to float, or Curve, optional
            The same for what is lent. By default, ``borrowing``.
        """
        return self._weighted(
            self._weights(Terms.of_funding("fva", self._run.setup.market, borrowing, lending))
        )

    def _columns(self) -> dict[str, Sequence[Result]]:
        return {"epe": self.epe, "ene": self.ene}

    def to_frame(self) -> Any:
        """A pandas table with a row for each date, and each figure beside its error."""
        columns = {
            name + suffix: [getattr(x, field) for x in results]
            for name, results in self._columns().items()
            for suffix, field in (("", "value"), ("_stderr", "stderr"))
        }
        return pandas().DataFrame(columns, pandas().Index(self.times, name="time"))

    def to_dict(self) -> dict[str, Any]:
        """The dates and the figures, as plain data."""
        pairs = {
            k: [{"value": x.value, "stderr": x.stderr} for x in own]
            for k, own in self._columns().items()
        }
        return plain_data({"times": self.times, **pairs})  # type: ignore[no-any-return]

    def _lines(self) -> tuple[str, list[str], list[list[str]]]:
        columns = self._columns()
        rows = [
            [f"{t:.4g}", *map(shown, own)]
            for t, *own in zip(self.times, *columns.values(), strict=True)
        ]
        return (
            f"{type(self).__name__} on {self._groups.template.paths:,} paths",
            ["time", *columns],
            rows,
        )

    def _repr_html_(self) -> str:
        return html_table(*self._lines(), self._groups.template.notes)

    def __repr__(self) -> str:
        caption, head, rows = self._lines()
        rows = [head, *rows[:: -(-len(rows) // 20)]]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = (
            "  ".join(x.rjust(width) for x, width in zip(row, widths, strict=True)) for row in rows
        )
        return "\n  ".join([caption, *lines, *self._groups.template.notes])


class Exposure(ExposureProfile):
    """What :meth:`MonteCarloPricer.exposure` returns.

    Expected exposure uses a regression only to tell on which paths the book is positive, and takes
    the amounts from what those paths go on to pay. So a fit's error lowers it only to second order.

    Attributes
    ----------
    times : array
        The dates, as year fractions.

    Examples
    --------
    >>> exposure = pricer.exposure(call, [0.25, 0.5, 0.75])
    >>> round(exposure.epe[1].value, 1), round(exposure.pfe(0.95)[1].value)
    (10.5, 31)
    >>> round(exposure.cva(hazard=0.02, recovery=0.4).value, 3)
    0.093
    """

    def __init__(self, run: Run, groups: Groups, count: int, quantiles: Quantiles) -> None:
        super().__init__(run, groups, count)
        self._quantiles = quantiles

    @classmethod
    def of(cls, run: Run, count: int, started: float | None = None) -> Exposure:
        """:meta private:"""
        return run.profile(lambda groups, quantiles: cls(run, groups, count, quantiles), started)  # type: ignore[no-any-return]

    @functools.cached_property
    def ee(self) -> tuple[Result, ...]:
        """By date, the expected positive exposure with no discounting: Basel's EE."""
        return self._row(UNDISCOUNTED)

    @functools.cached_property
    def effective_ee(self) -> tuple[Result, ...]:
        """By date, the highest :attr:`ee` so far, today's exposure included."""
        return self._groups.results(lambda x: np.maximum.accumulate(x[UNDISCOUNTED])[self._asked])

    @functools.cached_property
    def effective_epe(self) -> Result:
        """The mean of :attr:`effective_ee` over the first year, or until the book or dates end."""
        dates = np.array(self._run.netting.dates)
        end = min(1.0, self._run.netting.last_payment or 1.0, dates[-1])
        weights = np.diff(np.minimum(dates, end), prepend=0.0) / end if end else np.ones(1)
        return self._groups.results(lambda x: weights @ np.maximum.accumulate(x[UNDISCOUNTED]))[0]

    def pfe(self, level: float = 0.95) -> tuple[Result, ...]:
        """By date, a quantile of the positive exposure, with no discounting.

        Each result's ``bias`` is the likely error of the regressions behind it.

        Parameters
        ----------
        level : float, default 0.95
            The share of paths at or below it.
        """
        found = zip(
            self._quantiles.at(_LEVEL("level", level)), self._run.netting.fit_errors(), strict=True
        )
        blank = self._groups.template.stderr
        results = [
            with_noise(self._groups.result(x, blank + error, bias), noise)
            if x > 0
            else self._groups.result(0.0, blank)
            for (x, error, noise), bias in found
        ]
        return tuple(results[self._asked])

    def _columns(self) -> dict[str, Sequence[Result]]:
        return {
            **super()._columns(),
            "ee": self.ee,
            "pfe_95": self.pfe(0.95),
            "pfe_99": self.pfe(0.99),
        }

    @functools.cached_property
    def fits(self) -> Mapping[Any, Sequence[Mapping[str, float]]]:
        """By trade, how good each regression is. A trade that is valued exactly has none.

        Each has its ``"time"``; its likely ``"error"`` as a root mean square, in money; the share
        of the later payments' variance that it has ``"explained"``, most of the rest being their
        own randomness; and how many ``"memories"`` of the past it found.
        """
        return {
            name: [
                {
                    "time": t,
                    "error": abs(quantity) * x.splines.error,
                    "explained": x.splines.explained,
                    "memories": len(x.memory),
                }
                for quantity, valuer in position.valuers
                for t, x in zip(valuer.times, getattr(valuer, "fits", None) or (), strict=False)
            ]
            for name, position in self._run.netting.positions.items()
        }

    @functools.cached_property
    def shares(self) -> Mapping[Any, ExposureProfile]:
        """By trade, its value where the book is positive or negative, from a further run.

        They add up to the book's figures, with ``"collateral"`` for any that is held.
        """
        groups, netting = self._run.shares(), self._run.netting
        names = [*netting.positions, *[COLLATERAL] * bool(netting.collateral)]
        own = map(groups.part, range(len(groups.means)))
        return {
            name: ExposureProfile(self._run, x, self.times.size)
            for name, x in zip(names, own, strict=True)
        }

    def change_from(self, product: Product) -> ExposureProfile:
        """What adding a trade to the netting set would change, from two runs on shared paths.

        Parameters
        ----------
        product : Product
            The new trade.
        """
        run, before = self._run, self._run.netting
        pilots = Pilots(run.setup, run.source, run.transform)
        new = NettingSet.of(
            {None: instance_of(Product)("product", product)},
            before.dates,
            before.collateral,
            pilots,
        )
        after = attrs.evolve(before, positions={**before.positions, object(): new.positions[None]})
        larger = attrs.evolve(run, netting=after)
        old, added = (
            x.profile(lambda groups, _: groups)
            for x in (attrs.evolve(run, more_reads=(larger.reads,)), larger)
        )
        return ExposureProfile(run, Groups.mixed([(1, added), (-1, old)]), self.times.size)

    def _with_intensity(self, terms: Terms, wrong_way: WrongWay) -> tuple[Run, Groups]:
        run = self._run
        setup = instance_of(WrongWay)("wrong_way", wrong_way).added_to(
            run.setup, terms.inputs["hazard"], run.netting.dates
        )
        run = attrs.evolve(run, setup=setup, has_intensity=True)
        return run, run.profile(lambda groups, _: groups)

    def cva(
        self, hazard: Any, recovery: float = 0.4, *, wrong_way: WrongWay | None = None
    ) -> Result:
        """What the counterparty's default costs, with default at the end of each period.

        It counts defaults up to the last date, and leaves out one's own.

        Parameters
        ----------
        hazard : float, mapping of time to float, or Curve
            The default intensity a year: one, each until its time, or a curve whose discount factor
            is the chance of survival.
        recovery : float, default 0.4
            The share of the exposure that is recovered.
        wrong_way : WrongWay, optional
            Makes the intensity move with the market, in a further run.
        """
        if wrong_way is None:
            return super().cva(hazard, recovery)
        terms = Terms.of_default("cva", self._run.setup.market, hazard, recovery)
        return _given_default(self._with_intensity(terms, wrong_way)[1], self._weights(terms))

    def sensitivities(
        self,
        *,
        cva: Any = None,
        dva: Any = None,
        fva: Any = None,
        wrong_way: WrongWay | None = None,
    ) -> Mapping[str, Result]:
        """The derivatives of CVA less DVA plus FVA in every input, from one adjoint run.

        They have the names of :attr:`Greeks.sensitivities`, and others such as ``"cva.hazard[5]"``
        and ``"cva.recovery"``. They follow exercise boundaries, conditional values and the fitted
        values that set collateral. A product with its own ``fit``, or whose use of a
        conditional value cannot be traced, is instead fitted again under a bump, when an input that
        it feels is first read.

        Parameters
        ----------
        cva, dva, fva : tuple, optional
            The arguments of that method, as in ``cva=(0.02, 0.4)``. Those left out count as 0.
        wrong_way : WrongWay, optional
            As for :meth:`cva`.
        """
        market, dates, run = self._run.setup.market, self._run.netting.dates, self._run
        given = {
            k: x if isinstance(x, tuple) else (x,)
            for k, x in {"cva": cva, "dva": dva, "fva": fva}.items()
            if x is not None
        }
        if (
            not given
            or (wrong_way and cva is None)
            or any(not 0 < len(x) < 3 for x in given.values())
        ):
            raise InputError(
                "sensitivities needs cva=(hazard, recovery), dva=(hazard, recovery) or "
                "fva=(borrowing, "
                f"lending), and wrong_way needs cva; got {brief(given)}"
            )
        weights, by_default, own = np.zeros((2, len(dates))), None, dict[str, Result]()
        for kind, args in given.items():
            terms = (Terms.of_funding if kind == "fva" else Terms.of_default)(kind, market, *args)
            sign, figure = -1.0 if kind == "dva" else 1.0, self._weighted
            if kind == "cva" and wrong_way:
                run, groups = self._with_intensity(terms, wrong_way)
                by_default = self._weights(terms)[POSITIVE] / groups.means[DEFAULTS].mean(axis=-1)
                figure = functools.partial(_given_default, groups)
            else:
                weights += sign * self._weights(terms)
            own |= {name: figure(sign * slope) for name, slope in terms.slopes(market, dates)}
        return Sensitivities.of(run, weights, by_default, own)


def _given_default(groups: Groups, weights: Array) -> Result:
    return groups.results(lambda means: weights[POSITIVE] @ (means[POSITIVE] / means[DEFAULTS]))[0]
