"""One model for several assets, against separate models and closed forms."""

import pickle

import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.models.several import Exactly, Lognormals, SchwartzSmith
from tests.support import assert_agrees, one_asset

ASSETS = {"A": mc.Asset(100, 0.01), "B": mc.Asset(90), "C": mc.Asset(95, 0.02)}
VOLS = {"A": 0.2, "B": 0.3, "C": 0.25}
PAIRS = {("A", "B"): 0.5, ("A", "C"): 0.3, ("B", "C"): -0.2}
SEPARATE = {name: mc.BlackScholes(vol) for name, vol in VOLS.items()}
JOINT = {"vector": Lognormals(np.array([0.2, 0.3])), "own correlation": Exactly(0.2, 0.3, 0.5)}


def pricers(model, assets=ASSETS, pairs=PAIRS, **options):
    market = mc.Market(0.05, assets, pairs)
    rest = {name: SEPARATE.get(name, mc.BlackScholes(0.1)) for name in assets}
    joint = {("A", "B"): model, **{k: x for k, x in rest.items() if k not in "AB"}}
    return [mc.MonteCarloPricer(market, models, **options) for models in (joint, rest)]


def margrabe(first, second):
    variance = (
        VOLS[first] ** 2 + VOLS[second] ** 2 - 2 * PAIRS[first, second] * VOLS[first] * VOLS[second]
    )
    a, b = (ASSETS[x].spot * np.exp(-ASSETS[x].dividend_yield) for x in (first, second))
    return mc.analytic.black(forward=a, strike=b, variance=variance)


def exchange(first, second):
    return mc.European(mc.Spread(first, second), mc.Call(0), 1.0)


@pytest.mark.parametrize("kind", JOINT)
def test_every_correlation_is_met(kind):
    found = pricers(JOINT[kind])[0].price_many(
        {pair: exchange(*pair) for pair in PAIRS}, paths=2**14
    )
    for pair, result in found.items():
        assert_agrees(result, margrabe(*pair), max_stderr=0.03, slack=0.005)  # Euler's bias.
        assert "not_recorded" not in result.diagnostics


@pytest.mark.parametrize("kind", JOINT)
def test_greeks_are_those_of_separate_models(kind):
    product = mc.European(mc.Basket(dict.fromkeys(ASSETS, 1 / 3)), mc.Call(95), 1.0)
    found, right = (x.greeks(product, paths=2**13) for x in pricers(JOINT[kind]))
    assert found.method == "adjoint"
    same = {x: x for x in ("A.spot", "B.spot", "B.dividend_yield", "rate", "correlation[B, C]")}
    if kind == "vector":
        same |= {"(A, B).vol[1]": "B.vol", "correlation[A, B]": "correlation[A, B]"}
        assert found.vega["B"].value == found.sensitivities["(A, B).vol[1]"].value
    else:
        same |= {"(A, B).second": "B.vol", "(A, B).rho": "correlation[A, B]"}
        assert "correlation[A, B]" not in found.sensitivities
        assert found.vega["A", "B"].value == found.sensitivities["(A, B).first"].value
    for own, other in same.items():
        x = right.sensitivities[other]
        assert_agrees(
            found.sensitivities[own], x.value, max_stderr=0.05 * abs(x.value), slack=4 * x.stderr
        )
    for own, x in (found.gamma["B"], right.gamma["B"]), (found.theta, right.theta):
        assert_agrees(own, x.value, max_stderr=0.05 * abs(x.value), slack=4 * x.stderr)


WORST = mc.European(mc.WorstOf(["A", "B"]), mc.Put(95), 0.5)
CASES = {
    "barrier": (mc.Barrier(WORST, lower=75), {}),
    "bermudan": (
        mc.Bermudan("B", mc.Put(95), [0.25, 0.5], method=mc.LongstaffSchwartz(paths=2**13)),
        {},
    ),
    "dividend": (WORST, {"assets": ASSETS | {"B": mc.Asset(90, dividends={0.2: 5.0})}}),
    "quanto": (WORST, {"assets": ASSETS | {"B": mc.Asset(90, quanto=mc.Quanto(0.0, 0.3, 0.6))}}),
    "currency": (WORST, {"assets": ASSETS | {"B": mc.Asset(90, currency="C")}}),
    "rates": (
        WORST,
        {
            "short_rate": mc.HullWhite(0.1, 0.1),
            "pairs": PAIRS | {("A", "rate"): 0.0, ("B", "rate"): 0.5, ("C", "rate"): 0.0},
        },
    ),
    **{
        type(x).__name__: (WORST, {"estimator": x, "source": mc.Philox()})
        for x in (
            mc.ControlVariates(),
            mc.Antithetic(),
            mc.ImportanceSampling(),
            mc.Stratified(16),
            mc.Conditional(),
        )
    },
}


@pytest.mark.parametrize("kind", JOINT)
@pytest.mark.parametrize("case", CASES)
def test_it_gets_what_separate_models_get(kind, case):
    product, options = CASES[case]
    found, right = (x.price(product, paths=2**13) for x in pricers(JOINT[kind], **options))
    assert_agrees(found, right.value, max_stderr=0.15, slack=4 * right.stderr)


def test_a_futures_curve_has_schwartz_and_smiths_prices():
    """Schwartz and Smith (2000), closed form: a one-year option on the 18-month future."""
    model = SchwartzSmith(1.49, 0.286, 0.145, 0.3, (1, 1.5, 3))
    futures = {
        "F1": mc.Asset(17.3, 0.05),
        "F2": mc.Asset(16.94001755665, 0.05),
        "F3": mc.Asset(17, 0.05),
    }
    pricer = mc.MonteCarloPricer(mc.Market(0.05, futures, 0.0), {tuple(futures): model})
    pricer = attrs.evolve(pricer, models=pickle.loads(pickle.dumps(pricer.models)))
    found = pricer.price_many({k: mc.European("F2", mc.Call(k), 1.0) for k in (14, 16, 18)})
    for result, right in zip(
        found.values(), [2.998098894896, 1.636902284619, 0.7654832927106], strict=True
    ):
        assert_agrees(result, right, max_stderr=0.001, slack=2e-4)

    class Short(mc.Product):
        def cashflows(self, path):
            yield 1.0, path.state(1.0, "F3")["short"] ** 2

    variance = 0.286**2 * -np.expm1(-2 * 1.49) / (2 * 1.49)
    assert_agrees(pricer.price(Short()), variance * np.exp(-0.05), max_stderr=1e-4, slack=2e-5)
    with pytest.warns(mc.InputWarning, match="Write 0 to leave it to the model"):
        attrs.evolve(pricer, market=mc.Market(0.05, futures, 0.5)).price(Short(), paths=64)


def test_the_one_factor_curve_too():
    """Schwartz (1997), closed form."""
    model, market = (
        SchwartzSmith(0.8, 0.35, 0.0, 0.0, (0.5, 1)),
        {"F1": mc.Asset(24, 0.04), "F2": mc.Asset(23.1706094139, 0.04)},
    )
    pricer = mc.MonteCarloPricer(mc.Market(0.04, market, 0.0), {("F1", "F2"): model})
    assert_agrees(
        pricer.price(mc.European("F2", mc.Call(23), 0.5)),
        1.326921317657,
        max_stderr=0.001,
        slack=1e-4,
    )


@pytest.mark.parametrize("kind", JOINT)
def test_it_passes_its_checks(kind):
    market = mc.Market(0.05, {x: ASSETS[x] for x in "AB"}, 0.5)
    assert {"martingale", "correlation", "adjoints"} <= set(
        mc.testing.check_model(JOINT[kind], market=market).passed
    )


def test_one_asset_may_have_a_vector_state_read_by_name():
    @attrs.frozen
    class Vector(mc.DiffusionModel):
        vol: float = 0.2
        factors, state_names = 2, ("price", "noise")

        def initial_state(self, market):
            return np.array([market.spot, 0.0])

        def drift(self, t, x, market):
            return np.stack([market.carry * x[0], -x[1]])

        def diffusion(self, t, x, market):
            return np.stack([np.stack([0.6 * self.vol * x[0], 0.8 * self.vol * x[0]]), 1 + 0 * x])

    @attrs.frozen
    class Named(mc.Product):
        name: str

        def cashflows(self, path):
            yield 1.0, path.state(1.0, "A")[self.name] ** 2

    pricer = one_asset(Vector(), rate=0.0)
    assert_agrees(
        pricer.price(Named("noise"), paths=2**14), 1 - np.exp(-2), max_stderr=0.005, slack=0.005
    )
    assert_agrees(
        pricer.greeks(Named("A.price"), paths=2**13).delta["A"], 200 * np.exp(0.04), max_stderr=0.2
    )
    heston = one_asset(mc.Heston(0.04, 1.0, 0.04, 0.0, 0.0), rate=0.0)
    assert heston.price(Named("variance"), paths=64).value == pytest.approx(0.0016)
    with pytest.raises(ValueError, match="no state variable is named 'vol'"):
        heston.price(Named("vol"), paths=64)


def test_mistakes_are_named():
    market = mc.Market(0.05, ASSETS, PAIRS)
    with pytest.raises(mc.InputError, match="'A' twice"):
        mc.MonteCarloPricer(market, {("A", "B"): JOINT["vector"], **SEPARATE})
    with pytest.raises(mc.InputError, match="one value for each of"):
        mc.MonteCarloPricer(market, {("A", "B", "C"): Exactly(0.2, 0.3, 0.5)}).price(WORST)


def test_a_built_in_model_is_not_shared():
    with pytest.raises(mc.InputError, match="drives one asset"):
        pricers(mc.BlackScholes(0.2))[0].price(exchange("A", "B"))
