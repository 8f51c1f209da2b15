"""The contract of an estimator."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.contracts.product import Product
from mcframe.engine.runner import Runner
from mcframe.engine.sampler import Sampler
from mcframe.errors import InputError
from mcframe.estimators.base import Estimator, Plain
from mcframe.market.assets import Asset
from mcframe.market.market import Market
from mcframe.models.equity.black_scholes import BlackScholes
from mcframe.models.jumps.named_models import Merton
from mcframe.pricer import MonteCarloPricer
from mcframe.products.equity.asian import Asian
from mcframe.products.payoffs import Call
from mcframe.randomness.base import RandomSource
from mcframe.randomness.noise import Noise
from mcframe.randomness.philox import Philox
from mcframe.randomness.sobol import Sobol
from mcframe.running.result import Result
from mcframe.testing.statistics import agrees, require_honest_error_bar, shown
from mcframe.testing.stepping import plain_noise
from mcframe.testing.suite import (
    BLOCK,
    Report,
    Skip,
    Suite,
    require,
    require_blocks_agree,
    through_pickle,
)
from mcframe.validation import REAL, instance_of

_PATHS = 2**17


@attrs.frozen
class _Lent(Noise):
    """Draws that are remembered with a copy, to see whether anyone writes into them."""

    inner: Noise
    loans: list[tuple[Array, Array]] = attrs.Factory(list)

    @property
    def size(self) -> int:
        return self.inner.size

    def _lend(self, draws: Array) -> Array:
        self.loans.append((draws, draws.copy()))
        return draws

    def normals(self, dimensions: range) -> Array:
        return self._lend(self.inner.normals(dimensions))

    def uniforms(self, dimensions: range) -> Array:
        return self._lend(self.inner.uniforms(dimensions))


class EstimatorSuite(Suite):
    def __init__(
        self,
        estimator: Estimator,
        *,
        pricer: MonteCarloPricer | None = None,
        product: Product | None = None,
        reference: float | None = None,
    ) -> None:
        super().__init__(instance_of(Estimator)("estimator", estimator))
        if (pricer is None) != (product is None) or (pricer is None and reference is not None):
            raise InputError("give pricer and product together, and reference only with them")
        self.is_default = pricer is None
        if pricer is None:
            pricer = MonteCarloPricer(Market(0.05, {"A": Asset(100.0)}), {"A": BlackScholes(0.3)})
            product = Asian("A", Call(105.0), (0.25, 0.5, 0.75, 1.0))
        instance_of(MonteCarloPricer)("pricer", pricer)
        self.pricer = attrs.evolve(pricer, estimator=estimator, source=Philox())
        self.product: Product = instance_of(Product)("product", product)
        self.reference = None if reference is None else REAL("reference", reference)

    def _plain(self, pricer: MonteCarloPricer) -> tuple[float, float]:
        source = Sobol(1) if pricer.transform.keeps_low_discrepancy else Philox(1)
        result = attrs.evolve(pricer, estimator=Plain(), source=source).price(
            self.product, paths=_PATHS
        )
        return result.value, result.stderr

    @functools.cached_property
    def _truth(self) -> tuple[float, float]:
        return self._plain(self.pricer) if self.reference is None else (self.reference, 0.0)

    @functools.cached_property
    def _sampler(self) -> Sampler:
        try:
            return self.subject.sampler(self.pricer._problem(self.product), Runner(1))
        except InputError as error:
            raise Skip(f"it has no single sampler: {error}") from error

    def values(self, subject: Any, paths: range) -> Array:
        result = attrs.evolve(self.pricer, estimator=subject).price(self.product, paths=2**12)
        return np.array([result.value, result.stderr])

    def check_blocks(self) -> None:
        self._needs_repeats()
        require_blocks_agree(
            lambda samples: self._sampler.sample(plain_noise(samples)),
            "Samples must be independent for the error bar to hold. Fit on a pilot run, and "
            "return the mean of paths that are tied together as one sample",
        )

    def check_pickling(self) -> None:
        super().check_pickling()
        try:
            sampler = self._sampler
        except Skip:
            return
        through_pickle(sampler)

    def check_no_mutation(self) -> None:
        noise = _Lent(plain_noise(BLOCK))
        self._sampler.sample(noise)
        require(
            all(np.array_equal(draws, copy) for draws, copy in noise.loans),
            "it writes into the draws of its noise, which may be read again. Write z = -z in "
            "place of z *= -1",
        )

    def _require_mean(self, result: Result, truth: tuple[float, float], advice: str) -> str:
        seen = f"{shown(result)} against {truth[0]:.6g}"
        require(agrees(result, truth[0], stderr=truth[1]), f"it gives {seen}. {advice}")
        return seen

    def _unless_refused(self, products: dict[int, Product], **changes: Any) -> Any:
        try:
            return attrs.evolve(self.pricer, **changes).price_many(products, paths=_PATHS // 2)
        except InputError as refusal:
            raise Skip(f"it is refused: {refusal}") from refusal

    def check_mean(self) -> str:
        return self._require_mean(
            self.pricer.price(self.product, paths=_PATHS),
            self._truth,
            "Samples must keep the problem's mean: weight changed draws by their likelihood "
            "ratio, and take a control's exact mean off it",
        )

    def _require_error_bar(self, source: Callable[[int], RandomSource], advice: str) -> str:
        def run(seed: int) -> Result:
            return attrs.evolve(self.pricer, source=source(seed)).price(self.product, paths=2**12)

        return require_honest_error_bar(run, advice)

    def check_error_bar(self) -> str:
        return self._require_error_bar(
            Philox, "Samples must be independent: return the mean of tied paths as one sample"
        )

    def check_portfolio(self) -> None:
        found = self._unless_refused({0: self.product, 1: -2 * self.product})
        value, stderr = self._truth
        for result, multiple in ((found[0], 1), (found[1], -2), (found.total, -1)):
            truth = multiple * value, abs(multiple) * stderr
            self._require_mean(result, truth, "Treat each row of a sample: it is one trade")

    def check_low_discrepancy(self) -> str:
        advice = (
            "That is with Sobol, whose paths are not independent. Keep sample k in column k, get "
            "further paths from noise.widened, or refuse problem.source.low_discrepancy"
        )
        found = self._unless_refused({0: self.product}, source=Sobol())
        self._require_mean(found[0], self._truth, advice)
        return self._require_error_bar(Sobol, advice)

    def check_uniforms(self) -> str:
        if not self.is_default:
            raise Skip("it is tried on the given pricer alone")
        models = {"A": Merton(0.2, 2.0, -0.1, 0.2)}
        return self._require_mean(
            self._unless_refused({0: self.product}, models=models)[0],
            self._plain(attrs.evolve(self.pricer, models=models)),
            "That is with jumps, which read noise.uniforms. They must stay uniform, and "
            "independent of the normals",
        )


def check_estimator(
    estimator: Estimator,
    *,
    pricer: MonteCarloPricer | None = None,
    product: Product | None = None,
    reference: float | None = None,
) -> Report:
    """Check an estimator against the plain mean.

    It must repeat, pickle, keep samples apart and leave its draws alone. Its error bar must match
    the spread over 48 seeds. Its mean must be right for one trade, and also for a portfolio, with
    Sobol and with jumps, unless it refuses them.

    Parameters
    ----------
    estimator : Estimator
        An instance of the class to check.
    pricer : MonteCarloPricer, optional
        The market and models on which it is checked.
    product : Product, optional
        Give both or neither. By default, an Asian call under Black-Scholes. The pricer's source
        and estimator are replaced.
    reference : float, optional
        The true value, for an estimator that removes a scheme's bias.

    Returns
    -------
    Report

    Raises
    ------
    ConformanceError

    Examples
    --------
    >>> "error_bar" in mc.testing.check_estimator(mc.Antithetic()).passed
    True
    """
    return EstimatorSuite(estimator, pricer=pricer, product=product, reference=reference).run()
