"""A price with its sensitivities."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import attrs

from mcframe.display import ROWS_SHOWN
from mcframe.errors import Interrupted
from mcframe.risk.adjoint import Adjoint, Automatic
from mcframe.risk.base import FirstOrder, GreekMethod, Request, Sensitivities, Stopped
from mcframe.risk.bump import Bump, Bumper
from mcframe.risk.discovery import how_to_declare_vega, prefix_of
from mcframe.risk.inputs import LARGE_TABLE, Input, select
from mcframe.risk.quoted import QuoteVegas, quoted_assets
from mcframe.risk.theta import theta_rounds
from mcframe.running.result import Result, plain_data, results_frame, results_html, shown
from mcframe.validation import brief, one_of, warn

T = TypeVar("T")


class _ByAsset(dict[str, Result]):
    """A missing entry says why."""

    def __init__(self, results: Mapping[str, Result], reasons: Mapping[str, str]) -> None:
        super().__init__(results)
        self._reasons = reasons

    def __missing__(self, asset: str) -> Result:
        raise KeyError(self._reasons.get(asset, asset))


class Run:
    """The runs that the Greeks of a book's trades share. Each is made when it is first needed."""

    def __init__(
        self, request: Request, method: GreekMethod | None, names: Sequence[str] | None
    ) -> None:
        self.request, self.names = request, names
        self.bumper = (method if isinstance(method, Bump) else Bump()).bumper(request)
        self._method, self._later = method or Automatic(), dict[Any, Any]()

    @property
    def method_for_more(self) -> GreekMethod:
        return self._method if isinstance(self._method, Adjoint) else Automatic()

    def first_order(self, finish: Callable[[FirstOrder], T]) -> T:
        """Ctrl-C raises Interrupted, with whatever had been found."""
        chosen = select(self.request.inputs, self.names)
        try:
            return finish(self._method.first_order(self.request, chosen))
        except (Stopped, KeyboardInterrupt) as stopped:
            so_far = [x for x in stopped.args if isinstance(x, FirstOrder)]
            missing = [item.name for x in so_far for item in chosen if item.name not in x.entries]
            notes = (f"interrupted before {brief(missing)} were begun",) * bool(missing)
            partial = (finish(attrs.evolve(x, notes=(*x.notes, *notes))) for x in so_far)
            raise Interrupted(next(partial, None)) from None

    def later(self, key: Any, compute: Callable[[Bumper], T]) -> T:
        if key not in self._later:
            request = self.request.later()
            try:
                self._later[key] = compute(attrs.evolve(self.bumper, request=request))
            except Stopped:
                raise Interrupted(None) from None
        return self._later[key]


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
    method : {"adjoint", "bump", "mixed", "likelihood ratio"}
        What gave the first-order Greeks. Each one's ``diagnostics["method"]`` has its own.
    notes : tuple of str
        Why, and what was smoothed, held fixed or left out.

    Examples
    --------
    >>> greeks = pricer.greeks(call)
    >>> greeks.method, round(greeks.gamma["ACME"].value, 4), round(greeks.theta.value, 2)
    ('adjoint', 0.0188, -6.41)
    """

    def __init__(self, run: Run, found: FirstOrder, column: int) -> None:
        request = run.request
        self._run, self._column, self._inputs = run, column, request.inputs
        self._assets = list(request.setup.market.assets)
        self.price, self.method, self.notes = found.prices.price(column), found.method, found.notes
        self.sensitivities: Mapping[str, Result] = Sensitivities(found.entries, column)
        if found.gamma is not None:
            self.gamma = {a: found.prices.result(k, column) for a, k in found.gamma.items()}
        if request.has_exercise_rule:
            self.notes += ("the exercise rule was held fixed",)
        simulated = request.problem.simulation.schemes
        self.notes += tuple(note for name in simulated for note in request.inputs.notes[name])
        if own := [x for x in request.inputs if x.endswith(".forecast")]:
            self.notes += (
                f"rate moves the discount curve alone; forwards move with {', '.join(own)}",
            )
        tables = {
            x.name for x in request.inputs.values() if x.table_shape and not x.targets[0].response
        }
        if run.names is None and tables:
            self.notes += (f"tables of over {LARGE_TABLE} nodes come with inputs={sorted(tables)}",)

    def _by_asset(self, suffix: str) -> dict[str, Result]:
        """From the first-order run; what that left out is bumped."""
        names = {a: item.name for a in self._assets if (item := self._inputs.get(f"{a}.{suffix}"))}
        found = self._first_order(list(names.values()))
        return {asset: found[name] for asset, name in names.items() if name in found}

    def _first_order(self, names: Sequence[str]) -> Mapping[str, Result]:
        found = {name: self.sensitivities[name] for name in names if name in self.sensitivities}
        if missing := tuple(self._inputs[name] for name in names if name not in found):
            entries = self._run.later(missing, lambda bumper: bumper.first_order(missing)).entries
            found |= Sensitivities(entries, self._column)
        return found

    def _curvatures(self, pairs: Mapping[Any, tuple[str, str]]) -> dict[Any, Result]:
        inputs = {key: (self._inputs[a], self._inputs[b]) for key, (a, b) in pairs.items()}
        if not inputs:
            return {}
        keys, rounds = self._run.later(tuple(pairs.items()), lambda x: x.curvatures(inputs))
        return {key: rounds.result(number, self._column) for number, key in enumerate(keys)}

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

        That is the model's ``vega_field``. Without one it is a field named ``vol``, ``sigma`` or
        ``volatility``, the root of ``v0`` or ``xi0``, or else ``alpha``; a guess between two gives
        an :class:`InputWarning`. A model with none of them has no entry. A model of several assets
        has one under the tuple of their names, and one for each if that field has a number for
        each.
        """
        setup = self._run.request.setup
        for asset in set(self._inputs.guessed_vegas) & set(self._assets):
            warn(self._inputs.guessed_vegas[asset])
        found: dict[Any, Result] = self._by_asset("vega")
        advice = {}
        for asset in self._assets:
            names, model = setup.sharing(asset), setup.models[setup.leader(asset)]
            advice[asset] = f"{asset!r} has no vega; {how_to_declare_vega(model)}"
            if names[1:] and (item := self._inputs.get(f"{prefix_of(setup, asset)}.vega")):
                found[names] = self._first_order([item.name])[item.name]
                advice[asset] = f"{asset!r} shares its model, whose vega has the key {names!r}"
        return _ByAsset(found, advice)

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

        It is what a roll to tomorrow's market gives: spots and model states stay, curves and term
        structures keep their dates, and a model that fits the curve fits it again. Today's
        fixings and payments are taken as made, so they add nothing.
        """
        return self._run.later("theta", lambda x: theta_rounds(x.request)).result(0, self._column)

    def _along(self, key: Any, make: Callable[[Bumper], list[Input]]) -> Mapping[str, Result]:
        """The derivatives in some further inputs."""

        def compute(bumper: Bumper) -> Any:
            wanted = make(bumper)
            more = [part for item in wanted for part in (item, *(x for x, _ in item.terms()))]
            request = attrs.evolve(bumper.request, inputs=self._inputs.with_more(more))
            return self._run.method_for_more.first_order(request, wanted).entries

        return Sensitivities(self._run.later(key, compute), self._column)

    def quote_vegas(self, *, calibrations: Any = None) -> Mapping[str, QuoteVegas]:
        """By asset, the vega to each quote that its model was fitted to, from one further run.

        It follows each quote through the surface's fit and Dupire's formula, or through
        :func:`calibrate`, with no refit.

        Parameters
        ----------
        calibrations : mapping of str to Calibration, optional
            For the assets whose models came from :func:`calibrate`. A :class:`LocalVol` on a
            surface needs none.
        """
        assets = quoted_assets(self._run.request, calibrations)

        def inputs(bumper: Bumper) -> list[Input]:
            def obstacle(table: Input | None) -> Any:
                return table and (
                    "they did not match a bump"
                    if bumper.survey.suspects
                    else bumper.survey.obstacle(table)
                )

            return [
                item for x in assets for item in x.vega_inputs(bumper.request, obstacle(x.table))
            ]

        results = self._along(("vegas", *(x.response for x in assets)), inputs)
        return {x.asset: x.vegas(results) for x in assets}

    def sticky_delta(self, by: str, *, calibrations: Any = None) -> Mapping[str, Result]:
        """By asset, the delta with implied volatilities held still and the model fitted again.

        :attr:`delta` holds the model's parameters still instead.

        Parameters
        ----------
        by : {"strike", "moneyness"}
            What each quote stays with: its strike, or its strike over the spot.
        calibrations : mapping of str to Calibration, optional
            As for :meth:`quote_vegas`.
        """
        by, assets = (
            one_of("strike", "moneyness")("by", by),
            quoted_assets(self._run.request, calibrations),
        )
        key = by, *(x.response for x in assets)
        results = self._along(
            key, lambda bumper: [x.delta_input(bumper.request, by) for x in assets]
        )
        return {x.asset: results[f"{x.asset}.spot[{by}]"] for x in assets}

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
        rows = {
            k: {"value": x.value, "stderr": x.stderr, "bias": x.bias}
            for k, x in self._rows().items()
        }
        return plain_data({"method": self.method, "notes": self.notes, "entries": rows})

    def __repr__(self) -> str:
        rows = list(self._rows().items())
        width = max(len(name) for name, _ in rows)
        lines = [f"{name:<{width}}  {shown(x)}" for name, x in rows[:ROWS_SHOWN]]
        lines += [f"... and {len(rows) - ROWS_SHOWN} more"] * (len(rows) > ROWS_SHOWN)
        head = f"Greeks by {self.method}, paths={self.price.paths:,}"
        return "\n  ".join([head, *lines, *self.price.notes, *self.notes])
