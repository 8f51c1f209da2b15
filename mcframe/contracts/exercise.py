"""Trades that someone may end early."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import attrs

from mcframe.arrays import Value
from mcframe.contracts.dry_run import NEAR, DryPath
from mcframe.contracts.path import Path
from mcframe.contracts.policy import Policy
from mcframe.contracts.product import Cashflows, Expired, Product
from mcframe.contracts.regression import LongstaffSchwartz
from mcframe.contracts.rewritten import Rewritten
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.market.times import Time, schedule
from mcframe.overrides import overridden


class Exercisable(Rewritten):
    """The base class for trades that the holder, or the issuer, may end early.

    A subclass gives the dates and what exercise pays. The rule is fitted by
    :class:`LongstaffSchwartz` inside the usual ``price`` call. Dates before today are taken as
    not exercised; today counts.

    Attributes
    ----------
    by_issuer : bool, default False
        Whether the issuer decides, and so makes the value as low as possible.
    method : LongstaffSchwartz

    Examples
    --------
    >>> @attrs.frozen
    ... class CallableNote(mc.Exercisable):
    ...     by_issuer = True
    ...     def exercise_times(self):
    ...         return [1.0, 2.0]
    ...     def exercise_value(self, path, when):
    ...         return 100.0
    ...     def coupons(self, path):
    ...         yield from [(1.0, 9.0), (2.0, 9.0)]
    ...         yield 3.0, 9.0 + np.minimum(path.spot("ACME", 3.0), 100.0)
    >>> 95 < pricer.price(CallableNote()).value < 104
    True
    """

    if TYPE_CHECKING:

        @property
        def by_issuer(self) -> bool: ...
        @property
        def method(self) -> LongstaffSchwartz: ...
    else:
        by_issuer = False
        method = LongstaffSchwartz()

    @abstractmethod
    def exercise_times(self) -> Sequence[Time]:
        """When it may be exercised."""

    @abstractmethod
    def exercise_value(self, path: Path, when: Time) -> Value:
        """What the holder gets at ``when`` on exercise. It reads nothing later than ``when``.

        Parameters
        ----------
        path : Path
            A block of simulated paths.
        when : time
            A year fraction, or a date.
        """

    def coupons(self, path: Path) -> Cashflows:
        """The cash flows if it is never exercised.

        Exercise cancels those after its date. One that falls on that date is paid as well as the
        exercise value. A subclass may define ``cashflows`` in place of this.

        Parameters
        ----------
        path : Path
            A block of simulated paths.
        """
        return self.cashflows(path) if self._cashflows_are_coupons(path.market) else ()

    def _cashflows_are_coupons(self, market: Market) -> bool:
        """They are unless they call ``super().cashflows``, which is the trade with its exercise."""
        if not overridden(type(self), "cashflows"):
            return False
        if "__are_coupons__" not in vars(self):
            witness = _Witness()
            DryPath(market, NEAR).run(self._standing_for(witness))
            vars(self)["__are_coupons__"] = not witness.was_asked
        return bool(vars(self)["__are_coupons__"])

    def _overrides(self, market: Market) -> list[str]:
        names = super()._overrides(market)
        if not self._cashflows_are_coupons(market):
            return names
        if overridden(type(self), "coupons"):
            raise InputError(
                f"{type(self).__name__} defines both cashflows and coupons; put what it pays when "
                "it is never exercised in coupons alone"
            )
        return [name for name in names if name != "cashflows"]

    def regressors(self, path: Path, when: Time) -> Sequence[Value] | None:
        """What the decision at ``when`` should know beyond prices, the most important first.

        The price and the state of every asset that the trade reads are added to these. By default
        what its coupons and later exercise values remember is found for you. Listing a running
        average or extreme here is faster, and the list is then taken as complete.

        Parameters
        ----------
        path : Path
            A block of simulated paths.
        when : time
            A year fraction, or a date.
        """
        return None

    def variables(self, path: Path, when: Time, assets: Sequence[str]) -> list[Value]:
        """All that the rule is a function of.

        :meta private:
        """
        listed = self.regressors(path, when)
        own = [] if listed is None else list(listed)
        if own and not overridden(type(self), "regressors"):
            return own
        prices, states = [path.spot(a, when) for a in assets], path.state(when, assets)
        # The basis is richest in the first two variables. The fit drops any that repeat.
        at = 1 if len(prices) == 1 else len(own)
        return [*own[:at], *prices, *own[at:], *states]

    def weight(self, path: Path, when: Time) -> Value:
        """The survival probability that the amounts at ``when`` were multiplied by, if any.

        :meta private:
        """
        return 1.0

    def _can_wait(self, path: Path, t: float, later: float) -> bool:
        """Whether waiting is sure to lose nothing. A fit's noise might exercise anyway."""
        return False

    def rewritten(self, market: Market) -> Product:
        times = schedule(f"{type(self).__name__}.exercise_times", self.exercise_times())
        by_time = {round(market.time(when), 10): when for when in times}
        dates = tuple(by_time[t] for t in sorted(by_time) if t >= 0)
        return Policy(self, dates, self.method, market)


@attrs.frozen
class WeightedTerms(Exercisable):
    """Another's terms, with every amount weighted. The trades that those hold are its own parts."""

    inner: Any

    @property
    def by_issuer(self) -> bool:
        return bool(self.inner.by_issuer)

    def exercise_times(self) -> Sequence[Time]:
        return self.inner.exercise_times()  # type: ignore[no-any-return]

    def regressors(self, path: Path, when: Time) -> Sequence[Value] | None:
        return self.inner.regressors(path, when)  # type: ignore[no-any-return]

    def _parts(self) -> Iterator[Product]:
        return self.inner._parts()  # type: ignore[no-any-return]

    def _replace_parts(self, change: Callable[[Product], Product]) -> Product:
        return attrs.evolve(self, inner=self.inner._replace_parts(change))


class _Witness(Expired):
    was_asked = False

    def cashflows(self, path: Path) -> Cashflows:
        object.__setattr__(self, "was_asked", True)
        return ()
