"""The one pricer. It joins the parts and holds no mathematics."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import attrs

from mcframe.bounds import PriceBounds, dual_bounds
from mcframe.dynamics.base import Discretization, Model, ShortRateModel
from mcframe.engine.paths import Paths, simulate_paths
from mcframe.engine.pricing import PricingProblem, Trade
from mcframe.engine.runner import Runner
from mcframe.engine.setup import Setup
from mcframe.errors import InputError
from mcframe.estimators.base import Estimator, Plain
from mcframe.estimators.budget import Budget
from mcframe.estimators.estimate import Estimate
from mcframe.estimators.progress import Progress, progress_listener
from mcframe.estimators.result import PortfolioResult, Result
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.market import Market
from mcframe.market.times import schedule
from mcframe.products.base import Product
from mcframe.randomness.base import PathConstruction, RandomSource, Transform
from mcframe.randomness.constructions import BrownianBridge, Incremental
from mcframe.randomness.sobol import Sobol
from mcframe.randomness.transforms import InverseNormal
from mcframe.validation import checked, flag, instance_of, label, mapping_of, option, whole


def _schemes(name: str, value: Any) -> Any:
    scheme = instance_of(Discretization)
    return (
        mapping_of(label, scheme)(name, value) if hasattr(value, "items") else scheme(name, value)
    )


@attrs.frozen
class MonteCarloPricer:
    """Prices any product, on any models, with any estimator.

    It is immutable, and safe to share between threads. Use :func:`attrs.evolve` to change a part.

    Parameters
    ----------
    market : Market
    models : mapping of str to Model
        One for each asset of the market.
    source : RandomSource, default Sobol()
    transform : Transform, default InverseNormal()
    construction : PathConstruction, optional
        By default :class:`BrownianBridge` with a low-discrepancy source, else :class:`Incremental`.
    discretization : Discretization, or mapping of str to Discretization, optional
        One scheme for all assets, or schemes by asset, with ``"rate"`` for the short rate. A model
        without one picks its best. All share one grid, as fine as any of them asks.
    estimator : Estimator, default Plain()
    short_rate : ShortRateModel, optional
        Makes discounting pathwise, and each asset's carry follow the simulated rate.
    workers : int, optional
        The number of threads; by default, one per core. Results do not depend on it.
    executor : concurrent.futures.Executor, optional
        Runs the blocks in place of the library's threads, with the same result. ``workers`` then
        says how many it has, to keep them all busy.

    Examples
    --------
    >>> market = mc.Market(rate=0.05, assets={"ACME": mc.Asset(spot=100, dividend_yield=0.02)})
    >>> pricer = mc.MonteCarloPricer(market, {"ACME": mc.BlackScholes(vol=0.2)})
    >>> round(pricer.price(mc.European("ACME", mc.Call(100), expiry=1.0)).value, 2)
    9.23
    """

    market: Market = checked(instance_of(Market))
    models: Mapping[str, Model] = checked(mapping_of(label, instance_of(Model)))
    source: RandomSource = checked(instance_of(RandomSource), factory=Sobol, kw_only=True)
    transform: Transform = checked(instance_of(Transform), factory=InverseNormal, kw_only=True)
    construction: PathConstruction | None = option(instance_of(PathConstruction))
    discretization: Discretization | Mapping[str, Discretization] | None = option(_schemes)
    estimator: Estimator = checked(instance_of(Estimator), factory=Plain, kw_only=True)
    short_rate: ShortRateModel | None = option(instance_of(ShortRateModel))
    workers: int | None = option(whole(1))
    executor: Executor | None = option(instance_of(Executor))

    def __attrs_post_init__(self) -> None:
        for name, model in self.models.items():
            if name == SHORT_RATE or isinstance(model, ShortRateModel):
                raise InputError(
                    f"MonteCarloPricer.models is for assets, got {name!r}: {model!r}; give a "
                    "short-rate model as short_rate="
                )
        self.transform.check(self.source)
        self._setup.check()

    @functools.cached_property
    def _setup(self) -> Setup:
        models = {**self.models, **({SHORT_RATE: self.short_rate} if self.short_rate else {})}
        schemes = self.discretization or {}
        if isinstance(schemes, Discretization):
            schemes = dict.fromkeys(self.models or models, schemes)
        default = BrownianBridge() if self.source.low_discrepancy else Incremental()
        return Setup(self.market, models, schemes, self.construction or default)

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
        problem = self._problem(product)
        if flag("breakdown", breakdown):
            payments = {round(t, 10) for t in problem.trades[0].reads.payments if t >= 0}
            problem = attrs.evolve(problem, buckets=tuple(sorted(payments)))

        def finish(estimate: Estimate) -> Result:
            rows = enumerate(problem.buckets, 1)
            parts = {t: self._result(estimate, row, problem, budget) for row, t in rows}
            return attrs.evolve(self._result(estimate, 0, problem, budget), breakdown=parts)

        return finish(self._estimate(problem, budget, progress, 0))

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
        """
        budget = Budget.checked(paths, tolerance, max_seconds)
        book = mapping_of(lambda _, key: key, instance_of(Product), at_least=1)(
            "products", products
        )
        trades = [Trade.prepare(product, self._setup, repr(name)) for name, product in book.items()]
        problem = PricingProblem.prepare(self._setup, trades, self.source, self.transform)
        problem = attrs.evolve(problem, with_total=True)
        estimate = self._estimate(problem, budget, progress, len(book))
        *results, total = (self._result(estimate, k, problem, budget) for k in range(len(book) + 1))
        return PortfolioResult(dict(zip(book, results, strict=True)), total)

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
        paths : int
            For the price under the fitted rule.
        outer_paths, inner_paths : int
            For Andersen and Broadie's dual bound, which starts ``inner_paths`` at each date of
            each outer path. More inner paths tighten it; more outer paths steady it.
        """
        budget = Budget.checked(paths, None, None)
        sizes = whole(64)("outer_paths", outer_paths), whole(1)("inner_paths", inner_paths)
        problem = self._problem(product)

        def price() -> Result:
            return self._result(self._estimate(problem, budget, False, 0), 0, problem, budget)

        return dual_bounds(problem, price, self._runner, *sizes)

    def simulate(self, times: Iterable[Any], *, paths: int = 1024) -> Paths:
        """Every asset's price at some times, on exactly ``paths`` plain paths.

        The estimator plays no part. At most 2^30 values (8 GB) are allowed.
        """
        times, paths = schedule("times", times), whole(1)("paths", paths)
        return simulate_paths(self._setup, self.source, self.transform, self._runner, times, paths)

    def _problem(self, product: Product) -> PricingProblem:
        trade = Trade.prepare(instance_of(Product)("product", product), self._setup)
        return PricingProblem.prepare(self._setup, [trade], self.source, self.transform)

    def _estimate(
        self, problem: PricingProblem, budget: Budget, progress: Progress, shown: int
    ) -> Estimate:
        budget.check(problem)
        with progress_listener(progress, budget.paths) as listener:

            def report(estimate: Estimate) -> None:
                listener(self._result(estimate, shown, problem, budget))  # type: ignore[misc]

            watched = attrs.evolve(budget, report=report) if listener else budget
            return self.estimator.estimate(problem, watched, self._runner)

    def _result(
        self, estimate: Estimate, row: int, problem: PricingProblem, budget: Budget
    ) -> Result:
        own = problem.trades[row : row + 1]
        facts = {**own[0].product.diagnostics()} if own else {}
        facts["expired"] = all(trade.expired for trade in own or problem.trades)
        return estimate.result(row, self.source.seed, budget.seconds, **facts)
