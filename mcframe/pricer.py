"""The one pricer. It joins the parts and holds no mathematics."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import attrs

from mcframe.contracts.product import Product
from mcframe.dynamics.base import Discretization, Model, ShortRateModel
from mcframe.engine.paths import Paths, simulate_paths
from mcframe.engine.planning import with_joint_models
from mcframe.engine.price_shock import is_built_in
from mcframe.engine.pricing import PricingProblem
from mcframe.engine.remote import executor_like
from mcframe.engine.runner import Runner
from mcframe.engine.setup import Setup
from mcframe.engine.trade import Trade
from mcframe.errors import InputError
from mcframe.estimators.base import Estimator, Plain
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.market import Market
from mcframe.market.times import schedule
from mcframe.overrides import with_attributes
from mcframe.randomness.base import PathConstruction, RandomSource, Transform
from mcframe.randomness.constructions import BrownianBridge, Incremental
from mcframe.randomness.sobol import Sobol
from mcframe.randomness.transforms import InverseNormal
from mcframe.running.budget import Budget
from mcframe.running.cashflows import ExpectedCashflows
from mcframe.running.estimate import Estimate
from mcframe.running.progress import Progress, check_progress
from mcframe.running.result import PortfolioResult, Result
from mcframe.running.run import Run, trade_result
from mcframe.validation import (
    checked,
    checked_or_none,
    flag,
    instance_of,
    label,
    mapping_of,
    sequence_of,
    whole,
)

# Imported where they are used, so that a first price does not wait for them.
if TYPE_CHECKING:
    from mcframe.bounds import PriceBounds
    from mcframe.estimators.bias.measure import Allocation
    from mcframe.exposure.collateral import Collateral
    from mcframe.exposure.profile import Exposure
    from mcframe.risk.adjoint import Adjoint
    from mcframe.risk.base import Request
    from mcframe.risk.bump import Bump
    from mcframe.risk.greeks import Greeks
    from mcframe.risk.likelihood_ratio import LikelihoodRatio
    from mcframe.risk.portfolio_greeks import PortfolioGreeks
    from mcframe.risk.scenarios import Scenarios


def _as_given(name: str, value: Any) -> Any:
    return value


_book = mapping_of(_as_given, instance_of(Product), at_least=1)


def _names(name: str, value: Any) -> Any:
    """A check for an asset's name, or a tuple of them."""
    if not isinstance(value, tuple):
        return label(name, value)
    names = sequence_of(label)(name, value)
    return names if len(names) > 1 else names[0]


def _each(key: str | tuple[str, ...]) -> tuple[str, ...]:
    return key if isinstance(key, tuple) else (key,)


def _schemes(name: str, value: Any) -> Any:
    scheme = instance_of(Discretization)
    return (
        mapping_of(_names, scheme)(name, value) if hasattr(value, "items") else scheme(name, value)
    )


@attrs.frozen
class MonteCarloPricer:
    """Prices any product, on any models, with any estimator.

    It is immutable, and safe to share between threads. Use :func:`attrs.evolve` to change a part.

    Parameters
    ----------
    market : Market
        Today's curves, prices and dates.
    models : mapping of str to Model
        One for each asset of the market. Under a tuple of names, one model drives them all.
    source : RandomSource, default Sobol()
        Where the uniforms come from.
    transform : Transform, default InverseNormal()
        How uniforms become normals.
    construction : PathConstruction, optional
        By default :class:`BrownianBridge` with a low-discrepancy source, else :class:`Incremental`.
    discretization : Discretization, or mapping of str to Discretization, optional
        One scheme for all assets, or schemes by asset, with ``"rate"`` for the short rate. A model
        without one picks its best. All share one grid, as fine as any of them asks.
    estimator : Estimator, default Plain()
        How samples are made and averaged.
    short_rate : ShortRateModel, optional
        Makes discounting pathwise, and each asset's carry follow the simulated rate.
    workers : int, optional
        The number of threads; by default, one per core. Results do not depend on it.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Runs the blocks in place of the library's threads, with the same result. ``workers`` then
        overrides how many blocks it is taken to run at once.

    Examples
    --------
    >>> market = mc.Market(rate=0.05, assets={"ACME": mc.Asset(spot=100, dividend_yield=0.02)})
    >>> pricer = mc.MonteCarloPricer(market, {"ACME": mc.BlackScholes(vol=0.2)})
    >>> round(pricer.price(mc.European("ACME", mc.Call(100), expiry=1.0)).value, 2)
    9.23
    """

    market: Market = attrs.field(converter=checked(instance_of(Market)))
    models: Mapping[Any, Model] = attrs.field(
        converter=checked(mapping_of(_names, instance_of(Model)))
    )
    source: RandomSource = attrs.field(
        converter=checked(instance_of(RandomSource)), factory=Sobol, kw_only=True
    )
    transform: Transform = attrs.field(
        converter=checked(instance_of(Transform)), factory=InverseNormal, kw_only=True
    )
    construction: PathConstruction | None = attrs.field(
        converter=checked_or_none(instance_of(PathConstruction)), default=None, kw_only=True
    )
    discretization: Discretization | Mapping[Any, Discretization] | None = attrs.field(
        converter=checked_or_none(_schemes), default=None, kw_only=True
    )
    estimator: Estimator = attrs.field(
        converter=checked(instance_of(Estimator)), factory=Plain, kw_only=True
    )
    short_rate: ShortRateModel | None = attrs.field(
        converter=checked_or_none(instance_of(ShortRateModel)), default=None, kw_only=True
    )
    workers: int | None = attrs.field(
        converter=checked_or_none(whole(1)), default=None, kw_only=True
    )
    executor: Any = attrs.field(
        converter=checked_or_none(executor_like), default=None, kw_only=True
    )

    def __attrs_post_init__(self) -> None:
        for name, model in self.models.items():
            if SHORT_RATE in _each(name) or isinstance(model, ShortRateModel):
                raise InputError(
                    f"MonteCarloPricer.models is for assets, got {name!r}: {model!r}; give a "
                    "short-rate model as short_rate="
                )
        names = [name for key in self.models for name in _each(key)]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(
                f"MonteCarloPricer.models must name each asset once, got {twice[0]!r} twice"
            )
        self.transform.check(self.source)
        self._setup.check()

    @property
    def _setup(self) -> Setup:
        """Made anew for each call where a user's curve may have changed since the last."""
        if not self.market.has_live_curves:
            return self._first_setup
        return attrs.evolve(self._first_setup, market=with_attributes(self.market, {}))

    @functools.cached_property
    def _first_setup(self) -> Setup:
        models = {**self.models, **({SHORT_RATE: self.short_rate} if self.short_rate else {})}
        schemes = self.discretization or {}
        if isinstance(schemes, Discretization):
            schemes = dict.fromkeys(self.models or models, schemes)
        default = BrownianBridge() if self.source.low_discrepancy else Incremental()
        joint = {key: models.pop(key) for key in self.models if isinstance(key, tuple)}
        keys = {name: key for key in joint for name in key}
        by_name = {name: x for key, x in schemes.items() for name in _each(keys.get(key, key))}
        setup = Setup(self.market, models, by_name, self.construction or default)
        return with_joint_models(setup, joint) if joint else setup

    @property
    def _runner(self) -> Runner:
        return Runner(self.workers, self.executor)

    def price(
        self,
        product: Product,
        *,
        paths: int | None = None,
        tolerance: float | None = None,
        max_seconds: float | None = None,
        progress: Progress = False,
        breakdown: bool = False,
    ) -> Result:
        """Today's value of a product, with its standard error.

        The run stops at whichever limit it meets first. With none, it takes 65,536 paths.

        Parameters
        ----------
        product : Product
            The trade.
        paths : int, optional
            All simulated paths, over all replicates. A source may round it up.
        tolerance : float, optional
            A target standard error. With no other limit, the run gives up at 2^28 paths. A
            tolerance that is not reached gives an :class:`AccuracyWarning` and a note.
        max_seconds : float, optional
            A time limit. Sobol doubles its paths, so it may stop up to half early.
        progress : bool or function, default False
            Show a tqdm bar, or call this with the running :class:`Result` after each block.
        breakdown : bool, default False
            Also fill :attr:`Result.breakdown` with the value paid at each payment time.
        """
        budget = Budget.checked(paths, tolerance, max_seconds)
        problem = self._problem(product, budget.expected_paths)
        if flag("breakdown", breakdown):
            payments = {round(t, 10) for t in problem.trades[0].reads.payments if t >= 0}
            problem = attrs.evolve(problem, buckets=tuple(sorted(payments)))
        return self._run(Run(problem), budget, progress)

    def cashflows(self, product: Product, *, paths: int | None = None) -> ExpectedCashflows:
        """A product's expected payments by date, with their present values and errors.

        Parameters
        ----------
        product : Product
            Any trade.
        paths : int, default 65,536
            As for :meth:`price`.
        """
        return ExpectedCashflows.of(self.price(product, paths=paths, breakdown=True), self.market)

    def price_many(
        self,
        products: Mapping[Any, Product],
        *,
        paths: int | None = None,
        tolerance: float | None = None,
        max_seconds: float | None = None,
        progress: Progress = False,
    ) -> PortfolioResult:
        """Several products on shared paths, and their total with its own error.

        The limits are those of :meth:`price`. ``tolerance`` applies to each trade and to the
        total; ``progress`` follows the total.

        Parameters
        ----------
        products : mapping of Product
            The trades, by any names.
        paths, tolerance, max_seconds, progress : optional
            As for :meth:`MonteCarloPricer.price`.
        """
        budget = Budget.checked(paths, tolerance, max_seconds)
        book = _book("products", products)
        problem = self._prepared(book, self._setup)
        problem = attrs.evolve(problem, with_total=True, expected_paths=budget.expected_paths)
        return self._run(Run(problem, tuple(book)), budget, progress)

    def greeks(
        self,
        product: Product,
        *,
        method: Adjoint | Bump | LikelihoodRatio | None = None,
        paths: int | None = None,
        inputs: Iterable[str] | None = None,
        tolerance: float | None = None,
        max_seconds: float | None = None,
        progress: Progress = False,
    ) -> Greeks:
        """The price and its sensitivity to every market and model input, each with its error.

        Parameters
        ----------
        product : Product
            The trade.
        method : Adjoint, Bump or LikelihoodRatio, optional
            By default each input gets the adjoint where that is valid, and a bump otherwise.
        paths : int, default 65,536
            The number of paths.
        inputs : list of str, optional
            Only these inputs, by name. ``"ACME.vol"`` covers all of ``"ACME.vol[...]"``.
        tolerance, max_seconds, progress : optional
            As for :meth:`price`. ``tolerance`` applies to the price and to each sensitivity, in
            its own units, and ``progress`` follows the price. A Greek that is computed when it is
            first read has the same limits again.
        """
        book = {None: instance_of(Product)("product", product)}
        budget = Budget.checked(paths, tolerance, max_seconds)
        return self._greeks(book, None, method, inputs, budget, progress)

    def greeks_many(
        self,
        products: Mapping[Any, Product],
        *,
        method: Adjoint | Bump | LikelihoodRatio | None = None,
        paths: int | None = None,
        inputs: Iterable[str] | None = None,
        tolerance: float | None = None,
        max_seconds: float | None = None,
        progress: Progress = False,
    ) -> PortfolioGreeks:
        """Each product's Greeks and those of their total, on shared paths.

        The options are those of :meth:`greeks`.

        Parameters
        ----------
        products : mapping of Product
            The trades, by any names.
        method, paths, inputs, tolerance, max_seconds, progress : optional
            As for :meth:`greeks`.
        """
        book, budget = _book("products", products), Budget.checked(paths, tolerance, max_seconds)
        return self._greeks(book, tuple(book), method, inputs, budget, progress)

    def scenarios(
        self,
        products: Product | Mapping[Any, Product],
        scenarios: Mapping[Any, Market | Mapping[str, float]],
        *,
        relative: bool = False,
        paths: int | None = None,
        tolerance: float | None = None,
        max_seconds: float | None = None,
        progress: Progress = False,
    ) -> Scenarios:
        """The value of a trade, or a portfolio's total, in each of several markets.

        All use the same random numbers. Barriers and exercise rules are settled anew in each.

        Parameters
        ----------
        products : Product, or mapping of Product
            A trade, or several by name.
        scenarios : mapping
            By any name: a whole :class:`Market`, or shifts by the input names of
            :attr:`Greeks.sensitivities`, such as ``{"ACME.spot": -10, "ACME.vega": 0.05}``.
        relative : bool, default False
            Whether shifts are shares of each input, so that -0.1 is a fall of 10%.
        paths, tolerance, max_seconds, progress : optional
            As for :meth:`price`. ``tolerance`` applies to every value and change.
        """
        from mcframe.risk.scenarios import run_scenarios, scenario_variant

        book = {None: products} if isinstance(products, Product) else _book("products", products)
        named = mapping_of(_as_given, _as_given, at_least=1)("scenarios", scenarios)
        budget, relative = Budget.checked(paths, tolerance, max_seconds), flag("relative", relative)
        request = self._risk_request(book, budget, progress)
        variants = {
            k: scenario_variant(request, k, x, relative, self._setup) for k, x in named.items()
        }
        return run_scenarios(request, variants, lambda setup: self._prepared(book, setup))

    def exposure(
        self,
        products: Product | Mapping[Any, Product],
        times: Iterable[Any],
        *,
        paths: int | None = None,
        collateral: Collateral | None = None,
        progress: Progress = False,
    ) -> Exposure:
        """A netting set's value at future dates: expected and potential exposure, and CVA.

        Swaps, forwards, bonds and other linear trades are valued exactly on each path. Any other is
        fitted on independent paths, with whatever it remembers. The estimator plays no part.

        Parameters
        ----------
        products : Product, or mapping of Product
            The trades that are netted.
        times : list of times
            Increasing. Each is valued just after its payments.
        paths : int, default 65,536
            The paths to average over.
        collateral : Collateral, optional
            The margin agreement.
        progress : bool or function, default False
            As for :meth:`price`. It follows the mean of the expected positive exposure.
        """
        from mcframe.engine.pilots import Pilots
        from mcframe.exposure import netting, profile, run
        from mcframe.exposure.collateral import Collateral

        book = {None: products} if isinstance(products, Product) else _book("products", products)
        budget, asked = Budget.checked(paths, None, None), schedule("times", times)
        terms = collateral and instance_of(Collateral)("collateral", collateral)
        check_progress(progress)
        dates, pilots = (
            profile.exposure_dates(self.market, asked),
            Pilots(self._setup, self.source, self.transform),
        )
        parts = (
            netting.NettingSet.of(book, dates, terms, pilots),
            self.source,
            self.transform,
            self._runner,
        )
        return profile.Exposure.of(
            run.Run(self._setup, *parts, budget.expected_paths, progress),
            len(asked),
            budget.started,
        )

    def bias(
        self,
        product: Product,
        *,
        paths: int | None = None,
        tolerance: float | None = None,
        max_seconds: float | None = None,
    ) -> Result:
        """The discretisation bias of :meth:`price`, with its standard error.

        Subtract it from the price. Each path is run on the pricer's grid and on half steps of the
        same Brownian motion, and the difference is scaled by the scheme's weak order. It is 0
        where the simulation is exact, and has a note where a run at half the step does not bear
        that order out. The limits are those of :meth:`price`.

        Parameters
        ----------
        product : Product
            The trade.
        paths, tolerance, max_seconds : optional
            As for :meth:`MonteCarloPricer.price`.

        Examples
        --------
        >>> coarse = attrs.evolve(pricer, discretization=mc.Milstein(8))
        >>> round(coarse.bias(call).value, 2)
        -0.06
        """
        from mcframe.estimators.bias.measure import estimate_bias

        budget = Budget.checked(paths, tolerance, max_seconds)
        problem = self._problem(product, budget.expected_paths)
        budget.check(problem)
        estimate = estimate_bias(problem, self.estimator, budget, self._runner)
        return trade_result(estimate, 0, problem, budget.seconds)

    def allocate(
        self, product: Product, *, tolerance: float | None = None, path_steps: float | None = None
    ) -> Allocation:
        """The best split of work between steps and paths, from a pilot run. Give one limit.

        Parameters
        ----------
        product : Product
            The trade.
        tolerance : float, optional
            The root-mean-square error to reach, bias included, for the least work.
        path_steps : float, optional
            The work to spend, as paths times steps, for the least error.
        """
        from mcframe.estimators.bias.measure import allocate

        problem = self._problem(product)
        return allocate(problem, self.estimator, self._runner, tolerance, path_steps)

    def price_bounds(
        self,
        product: Product,
        *,
        paths: int = 2**20,
        outer_paths: int = 1024,
        inner_paths: int = 1024,
    ) -> PriceBounds:
        """Lower and upper bounds on the true price of a Bermudan or other :class:`Exercisable`.

        Parameters
        ----------
        product : Product
            The trade.
        paths : int
            For the price under the fitted rule.
        outer_paths, inner_paths : int
            For Andersen and Broadie's dual bound, which starts ``inner_paths`` at each date of
            each outer path. More inner paths tighten it; more outer paths steady it.
        """
        from mcframe.bounds import dual_bounds

        budget = Budget.checked(paths, None, None)
        sizes = whole(64)("outer_paths", outer_paths), whole(1)("inner_paths", inner_paths)
        problem = self._problem(product, paths)
        price = functools.partial(self._run, Run(problem), budget, False)
        return dual_bounds(problem, price, self._runner, *sizes)

    def simulate(self, times: Iterable[Any], *, paths: int = 1024) -> Paths:
        """Every asset's price at some times, on exactly ``paths`` plain paths.

        The estimator plays no part. At most 2^30 values (8 GB) are allowed.

        Parameters
        ----------
        times : list of times
            When the prices are read.
        paths : int, default 1,024
            The number of paths.
        """
        times, paths = schedule("times", times), whole(1)("paths", paths)
        return simulate_paths(self._setup, self.source, self.transform, self._runner, times, paths)

    def _problem(self, product: Product, paths: int = 0) -> PricingProblem:
        problem = self._prepared({None: instance_of(Product)("product", product)}, self._setup)
        return attrs.evolve(problem, expected_paths=paths)

    def _prepared(self, book: Mapping[Any, Product], setup: Setup) -> PricingProblem:
        trades = [Trade.prepare(x, setup, None if k is None else repr(k)) for k, x in book.items()]
        return PricingProblem.prepare(setup, trades, self.source, self.transform)

    def _risk_request(
        self, book: Mapping[Any, Product], budget: Budget, progress: Progress
    ) -> Request:
        from mcframe.risk.base import Request
        from mcframe.risk.discovery import movable

        problem = self._prepared(book, movable(self._setup))
        problem = attrs.evolve(problem, trades=tuple(map(Trade.for_greeks, problem.trades)))
        return Request.of(problem, self.estimator, self._runner, budget, progress)

    def _greeks(
        self, book: Mapping[Any, Product], names: tuple[Any, ...] | None, method: Any, inputs: Any,
        budget: Budget, progress: Progress,
    ) -> Any:  # fmt: skip
        from mcframe.risk.base import GreekMethod
        from mcframe.risk.portfolio_greeks import greeks_of

        if method is not None:
            instance_of(GreekMethod)("method", method)
        inputs = None if inputs is None else sequence_of(label)("inputs", inputs)
        request = self._risk_request(book, budget, progress)
        return greeks_of(request if names is None else request.by_trade(), method, inputs, names)

    def _run(self, run: Run, budget: Budget, progress: Progress) -> Any:
        def estimate(budget: Budget) -> Estimate:
            found = self.estimator.estimate(run.problem, budget, budget.limiting(self._runner))
            if budget.max_seconds or all(map(is_built_in, self._setup.models.values())):
                return found
            from mcframe.estimators.bias.notice import notes_on_steps

            for trade, note in notes_on_steps(run.problem, found, self.estimator).items():
                found = found.noting(note, trade)
            return found

        return run.to(budget, estimate, progress)
