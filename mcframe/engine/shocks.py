"""The correlation of the simulated normals, and the drift that a foreign asset's take."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Value, known
from mcframe.dynamics.member import CORRELATED
from mcframe.dynamics.states import State
from mcframe.engine.joint_factor import JointFactor
from mcframe.engine.risk_factor import RiskFactor
from mcframe.errors import InputError
from mcframe.market.market import Market
from mcframe.validation import brief, warn

_MISMATCH = 0.02


@attrs.frozen(eq=False)
class Shocks:
    market: Market
    factors: Mapping[str, RiskFactor]

    def _owner(self, name: str) -> JointFactor | None:
        """The first member of its model, if that correlates its own assets."""
        factor: Any = self.factors[name]
        is_own = isinstance(factor, JointFactor) and factor.model.coupling == CORRELATED  # type: ignore[attr-defined]
        return self.factors[factor.names[0]] if is_own else None  # type: ignore[return-value]

    @functools.cached_property
    def _of_market(self) -> dict[tuple[str, str], Value]:
        names = list(self.factors)
        rows = [list(row) for row in self.market.correlation_matrix(names)]
        return {
            (a, b): rows[i][j] for (i, a), (j, b) in itertools.product(enumerate(names), repeat=2)
        }

    def of_prices(self, first: str, second: str) -> Value:
        if (owner := self._owner(first)) and second in owner.names:
            return owner.axes.correlation(*map(owner.names.index, (first, second)))
        return self._of_market[first, second]

    def _terms(self, name: str) -> list[tuple[Value, str]]:
        """A model's first normal's correlations, as a sum of the prices'."""
        if (owner := self._owner(name)) is None:
            return [(1.0, name)]
        return list(zip(owner.axes.from_prices[owner.names.index(name)], owner.names, strict=True))

    def of_normals(self, names: Sequence[str]) -> Value:
        if not any(map(self._owner, names)):
            return self.market.correlation_matrix(names)

        def entry(first: str, second: str) -> Value:
            if (owner := self._owner(first)) and second in owner.names:
                return float(first == second)
            pairs = itertools.product(self._terms(first), self._terms(second))
            return sum(x * y * self._of_market[a, b] for (x, a), (y, b) in pairs)

        matrix = np.stack([np.stack([entry(a, b) for b in names]) for a in names])
        if np.linalg.eigvalsh(known(matrix))[0] < -1e-8:
            owners = [x.names for x in map(self._owner, names) if x]
            raise InputError(
                f"Market.correlation cannot be met: the model of {brief(owners[0])} "
                "correlates them "
                "so closely that their correlations with the other assets must be more alike"
            )
        return matrix

    def drifts(self, factor: RiskFactor, index: int, states: Mapping[str, State]) -> list[Value]:
        """What a step's first normals lose under the domestic measure (Girsanov)."""

        def of_price(name: str) -> Value:
            own = self.factors[name]
            rates = (self.factors[x] for x in own.currencies)
            terms = (
                self.of_prices(name, x.name) * x.relative_volatility(index, states[x.name])
                for x in rates
            )
            return sum(terms, 0.0 if own.quanto is None else own.quanto)

        root, by_price = (
            math.sqrt(factor.times[index + 1] - factor.times[index]),
            functools.cache(of_price),
        )
        driven = factor.names[: factor.factors]
        return [sum(x * by_price(a) for x, a in self._terms(name)) * root for name in driven]

    def check(self) -> None:
        """Warn of correlations that a model overrules, and of a Quanto that a rate contradicts."""
        for name, factor in self.factors.items():
            for rate in map(self.factors.__getitem__, factor.currencies):
                rate.relative_volatility(0, rate.start(1))
            if (owner := self._owner(name)) is not None:
                self._check_reached(owner, name)
            if name in self.market.assets and self.market.assets[name].quanto:
                self._check_quanto(name)

    def _check_reached(self, owner: JointFactor, name: str) -> None:
        for other in self.factors:
            asked = self._of_market[name, other]
            if other in owner.names:
                found = self.of_prices(name, other) if asked and name < other else asked
            else:
                wanted = [self._of_market[x, other] for x in owner.names]
                found = owner.axes.reached(owner.names.index(name), wanted)
            if abs(found - asked) > _MISMATCH:
                hint = " Write 0 to leave it to the model" * (other in owner.names)
                warn(
                    f"Market.correlation of {name!r} and {other!r} is {asked:g}, but "
                    f"{owner.model!r} "
                    f"makes it {found:.2f} today, and that is used.{hint}"
                )

    def _check_quanto(self, name: str) -> None:
        quanto: Any = self.market.assets[name].quanto
        found = {}
        for other in set(self.market.likely_currencies(name)) & set(self.factors):
            rate = self.factors[other]
            if rate.volatility(0, state := rate.start(1)) is not None:
                vol = float(np.ravel(rate.relative_volatility(0, state))[0])
                found[other] = vol, float(self.of_prices(name, other))
        given = quanto.fx_vol, quanto.correlation
        if found and not any(np.allclose(x, given, rtol=0.02, atol=1e-4) for x in found.values()):
            other = min(found)
            warn(
                f"the Quanto of {name!r} has fx_vol={given[0]:g} and correlation={given[1]:g}, but "
                f"{other!r} is simulated with {found[other][0]:.4g} and {found[other][1]:g}. "
                "If that "
                f"is its exchange rate, give Asset(..., currency={other!r}) in place of the Quanto"
            )
