"""A price with its sensitivities."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from mcframe.display import ROWS_SHOWN
from mcframe.errors import SimulationError
from mcframe.replay.derivative_rules import TapeError
from mcframe.risk.adjoint import Trial, UnsmoothedJumpError
from mcframe.risk.base import FirstOrder, GreekMethod, Request
from mcframe.risk.bump import Bump, Bumper
from mcframe.risk.inputs import LARGE_TABLE, Input, select
from mcframe.running.result import Result, plain_data, results_frame, results_html, rounded


@attrs.frozen
class _Automatic(GreekMethod):
    """Adjoints wherever they are valid, and bumps otherwise."""

    def first_order(self, request: Request, inputs: Sequence[Input]) -> FirstOrder:
        trial = Trial.of(request, inputs)
        reason = trial.failure or trial.jump
        if reason is None:
            try:
                return trial.run(request, refuses_jumps=True)
            except (SimulationError, TapeError) as error:
                if not isinstance(error.__cause__ or error, TapeError | UnsmoothedJumpError):
                    raise
                reason = str(error)
        found = Bumper(request).first_order(inputs)
        return attrs.evolve(found, notes=(f"bumped, because {reason}", *found.notes))


class Greeks:
    """What :meth:`MonteCarloPricer.greeks` returns. Each entry is a :class:`Result`.

    Each is a plain derivative: per unit of the input, not per percent or basis point. The price
    and the first-order Greeks are computed at once. :attr:`gamma`, :attr:`cross_gamma`,
    :attr:`vanna` and :attr:`theta` each cost a further run of bumps, made when first read.

    Attributes
    ----------
    price : Result
    sensitivities : mapping of str to Result
        By input, such as ``"ACME.spot"``, ``"ACME.kappa"``, ``"ACME.vol[0.5]"``, ``"rate[2]"``,
        ``"ACME.dividend_yield"``, ``"short_rate.vol"`` or ``"correlation[A, B]"``.
    method : {"adjoint", "bump", "likelihood ratio"}
        What gave the first-order Greeks.
    notes : tuple of str
        Why, and what was smoothed, held fixed or left out.

    Examples
    --------
    >>> greeks = pricer.greeks(call)
    >>> greeks.method, round(greeks.gamma["ACME"].value, 4), round(greeks.theta.value, 2)
    ('adjoint', 0.0188, -6.41)
    """

    def __init__(
        self, request: Request, method: GreekMethod | None, names: Sequence[str] | None
    ) -> None:
        chosen = select(request.inputs, names)
        self._inputs, self._assets = (
            request.inputs,
            list(request.problem.simulation.setup.market.assets),
        )
        self._bumper = (method if isinstance(method, Bump) else Bump()).bumper(request)
        found = (method or _Automatic()).first_order(request, chosen)
        self.price, self.method, self.notes = found.price, found.method, found.notes
        self.sensitivities: Mapping[str, Result] = found.sensitivities
        if found.gamma is not None:
            self.gamma = found.gamma
        if request.has_exercise_rule:
            self.notes += ("the exercise rule was held fixed",)
        tables = {x.name for x in request.inputs.values() if x.table_shape}
        if names is None and tables:
            self.notes += (f"tables of over {LARGE_TABLE} nodes come with inputs={sorted(tables)}",)

    def _by_asset(self, suffix: str) -> dict[str, Result]:
        """From the first-order run; what that left out is bumped."""
        names = {a: item.name for a in self._assets if (item := self._inputs.get(f"{a}.{suffix}"))}
        found = self._first_order(list(names.values()))
        return {asset: found[name] for asset, name in names.items() if name in found}

    def _first_order(self, names: Sequence[str]) -> Mapping[str, Result]:
        missing = [self._inputs[name] for name in names if name not in self.sensitivities]
        extra = self._bumper.first_order(missing).sensitivities if missing else {}
        return {**self.sensitivities, **extra}

    def _curvatures(self, pairs: Mapping[Any, tuple[str, str]]) -> dict[Any, Result]:
        inputs = {key: (self._inputs[a], self._inputs[b]) for key, (a, b) in pairs.items()}
        return self._bumper.curvatures(inputs) if inputs else {}

    @property
    def value(self) -> float:
        """The price's value."""
        return self.price.value

    @property
    def stderr(self) -> float:
        """The price's standard error."""
        return self.price.stderr

    @functools.cached_property
    def delta(self) -> Mapping[str, Result]:
        """By asset, the derivative in its spot. Past fixings and model parameters stay fixed."""
        return self._by_asset("spot")

    @functools.cached_property
    def vega(self) -> Mapping[str, Result]:
        """By asset, the derivative in a parallel shift of its volatility.

        That is the model's field ``vol``, ``sigma``, ``alpha`` or ``volatility``, or else the root
        of ``v0`` or ``xi0``. A model with none of them has no entry; see :attr:`sensitivities`.
        """
        return self._by_asset("vega")

    @functools.cached_property
    def rho(self) -> Result:
        """The derivative in a parallel shift of the market's zero rates."""
        return self._first_order(["rate"])["rate"]

    @functools.cached_property
    def gamma(self) -> Mapping[str, Result]:
        """By asset, the second derivative in its spot."""
        return self._curvatures({a: (f"{a}.spot", f"{a}.spot") for a in self._assets})

    @functools.cached_property
    def cross_gamma(self) -> Mapping[tuple[str, str], Result]:
        """By pair of assets in either order, the derivative in both spots."""
        pairs = itertools.combinations(self._assets, 2)
        found = self._curvatures({(a, b): (f"{a}.spot", f"{b}.spot") for a, b in pairs})
        return found | {(b, a): result for (a, b), result in found.items()}

    @functools.cached_property
    def vanna(self) -> Mapping[str, Result]:
        """By asset, the derivative of its :attr:`vega` in its spot."""
        assets = (a for a in self._assets if f"{a}.vega" in self._inputs)
        return self._curvatures({a: (f"{a}.spot", f"{a}.vega") for a in assets})

    @functools.cached_property
    def theta(self) -> Result:
        """The derivative in the valuation time, per year, before the next fixing or payment.

        Spots and model states stay, and curves and term structures keep their dates. Today's
        fixings and payments are taken as made, so they add nothing.
        """
        return self._bumper.run({"theta": self._bumper.theta()})[1]["theta"]

    def _rows(self) -> dict[str, Result]:
        rows, known = {"price": self.price, **self.sensitivities}, vars(self)
        for greek in ("gamma", "cross_gamma", "vanna"):
            for key, result in known.get(greek, {}).items():
                assets = [key] if isinstance(key, str) else sorted(key, key=self._assets.index)
                rows[f"{greek}[{', '.join(assets)}]"] = result
        return rows | ({"theta": self.theta} if "theta" in known else {})

    def to_frame(self) -> Any:
        """A pandas table of value and error for the price, every sensitivity, gamma and theta.

        Cross-gamma and vanna are included once they have been read.
        """
        _ = self.gamma, self.theta
        return results_frame(list(self._rows().items()))

    def _repr_html_(self) -> str:
        caption = f"Greeks by {self.method}, on {self.price.paths:,} paths"
        return results_html(caption, list(self._rows().items()), self.notes)

    def to_dict(self) -> dict[str, Any]:
        """The method, the notes and every entry computed so far, as plain data."""
        rows = {name: {"value": x.value, "stderr": x.stderr} for name, x in self._rows().items()}
        return plain_data({"method": self.method, "notes": self.notes, "entries": rows})

    def __repr__(self) -> str:
        rows = list(self._rows().items())
        width = max(len(name) for name, _ in rows)
        lines = [f"{name:<{width}}  {rounded(x.value, x.stderr)}" for name, x in rows[:ROWS_SHOWN]]
        lines += [f"... and {len(rows) - ROWS_SHOWN} more"] * (len(rows) > ROWS_SHOWN)
        head = f"Greeks by {self.method}, paths={self.price.paths:,}"
        return "\n  ".join([head, *lines, *self.price.notes, *self.notes])
