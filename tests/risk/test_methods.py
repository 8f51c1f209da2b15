import json
import math

import attrs
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import mcframe as mc
from tests import catalogue
from tests.support import CALL, MyCev, RangeAccrual, assert_agrees, one_asset, several_assets

BY_ADJOINT = {"BlackScholes", "Heston", "LocalVol", "Cev", "MyCev", "HullWhite", "Vasicek"}
BY_ADJOINT |= {"Bachelier", "NormalSabr", "G2"}
DELTA = 0.6368306511756191


def assert_same(first, second, *, noise):
    assert list(first.sensitivities) == list(second.sensitivities)
    scale = max(abs(x.value) for x in first.sensitivities.values())
    for name, a in first.sensitivities.items():
        b = second.sensitivities[name]
        assert abs(a.value - b.value) <= 4.5 * math.hypot(a.stderr, b.stderr) + 1e-5 * scale, (
            name,
            a,
            b,
        )
        assert max(a.stderr, b.stderr) <= noise * scale, (name, a, b)


@pytest.mark.parametrize("model", catalogue.cases(catalogue.MODELS))
def test_the_default_method_agrees_with_repricing_for_every_model(model):
    pricer, product = catalogue.pricer_for(model), catalogue.PRODUCTS["Asian"]
    greeks = pricer.greeks(product, paths=4096)
    by_bumps = model in ("Sabr", "DefaultTimes", "RoughHeston", "StochasticLocalVol")
    assert greeks.method == ("adjoint" if model in BY_ADJOINT else "bump" if by_bumps else "mixed")
    # Other draws, and for a model that is bumped anyway, other sizes too.
    other = attrs.evolve(pricer, source=mc.Sobol(seed=1))
    sizes = {
        name: 2 * abs(x.diagnostics["bumps"][0])
        for name, x in greeks.sensitivities.items()
        if "bumps" in x.diagnostics
    }
    assert_same(greeks, other.greeks(product, method=mc.Bump(sizes=sizes), paths=4096), noise=0.1)


@pytest.mark.parametrize("name", sorted(set(catalogue.PRODUCTS) - {"NthToDefault", "RangeAccrual"}))
def test_adjoints_agree_with_bumps_for_every_product(name):
    pricer = catalogue.pricer_for(
        "HullWhite" if name in catalogue.RATE_PRODUCTS else "BlackScholes"
    )
    paths = 2**12 if name in ("Barrier", "OneTouch", "Lookback") else 2**16
    adjoint, bump = (
        pricer.greeks(catalogue.PRODUCTS[name], method=m, paths=paths) for m in (None, mc.Bump())
    )
    assert adjoint.method == "adjoint", adjoint.notes
    assert_same(adjoint, bump, noise=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["Heston", "LocalVol", "Cev", "MyCev", "Vasicek"])
@pytest.mark.parametrize("name", ["Barrier", "Lookback", "Autocallable", "Bermudan"])
def test_adjoints_agree_with_bumps_for_exotics_on_other_models(model, name):
    pricer = catalogue.pricer_for(model)
    adjoint, bump = (
        pricer.greeks(catalogue.PRODUCTS[name], method=m, paths=2**15) for m in (None, mc.Bump())
    )
    assert adjoint.method == "adjoint", adjoint.notes
    assert_same(adjoint, bump, noise=0.2)


def test_quanto_cash_dividends_and_a_watched_basket():
    assets = {
        "A": mc.Asset(100, dividends={0.1: 2}),
        "B": mc.Asset(90, quanto=mc.Quanto(0.01, 0.1, 0.3)),
    }
    pricer = mc.MonteCarloPricer(
        mc.Market(0.03, assets, 0.5), dict.fromkeys("AB", mc.BlackScholes(0.2))
    )
    trade = mc.Barrier(mc.European(mc.Basket({"A": 1, "B": 1}), mc.Call(190), 0.2), lower=175)
    adjoint, bump = (pricer.greeks(trade, method=m, paths=8192) for m in (mc.Adjoint(), mc.Bump()))
    assert_same(adjoint, bump, noise=0.02)
    assert adjoint.sensitivities["B.quanto.correlation"].value < 0


def test_a_first_to_default_swap_has_a_sensitivity_to_each_hazard():
    pricer, swap = catalogue.pricer_for("DefaultTimes"), catalogue.PRODUCTS["NthToDefault"]
    greeks = pricer.greeks(swap, paths=2**18)
    up, down = (
        attrs.evolve(pricer, models={"A": mc.DefaultTimes([h] * 3)}).price(swap, paths=2**20)
        for h in (0.35, 0.25)
    )
    assert_agrees(
        greeks.sensitivities["A.hazards[0]"], (up.value - down.value) / 0.3, max_stderr=0.002
    )


def test_a_comparison_in_a_users_product_is_noticed():
    @attrs.frozen
    class Smooth(RangeAccrual):
        def cashflows(self, path):
            spots = [path.spot(self.asset, t) for t in self.days]
            inside = sum(mc.indicator(s - self.low) * mc.indicator(self.high - s) for s in spots)
            yield self.days[-1], inside / len(self.days)

    terms, pricer = ("A", (0.5, 1.0), 90, 105), one_asset()
    bumped = pricer.greeks(RangeAccrual(*terms))
    assert bumped.method == "bump"
    assert "RangeAccrual.cashflows compares" in bumped.notes[0]
    smoothed, scored = (
        pricer.greeks(Smooth(*terms)),
        pricer.greeks(RangeAccrual(*terms), method=mc.LikelihoodRatio()),
    )
    assert (smoothed.method, smoothed.value) == ("adjoint", pytest.approx(bumped.value))
    assert_same(smoothed, bumped, noise=0.03)
    assert_agrees(
        smoothed.delta["A"],
        scored.delta["A"].value,
        max_stderr=4e-4,
        slack=4 * scored.delta["A"].stderr,
    )
    with pytest.warns(mc.AccuracyWarning, match="miss it"):
        assert pricer.greeks(RangeAccrual(*terms), method=mc.Adjoint()).delta["A"].value == 0


def test_a_jump_that_only_a_later_block_meets_is_noticed_too():
    payoff = lambda s: 1.0 * (s > 100) if len(s) > 1000 else s * 0  # noqa: E731
    assert one_asset().greeks(mc.European("A", payoff, 1.0)).method == "bump"


def test_a_target_met_by_digital_coupons_is_bumped():
    note = mc.TargetRedemption("A", mc.CashDigital(100), [0.5, 1, 1.5], 2)
    assert one_asset().greeks(note, paths=1024).method == "bump"


def test_an_unknown_operation_is_named_and_never_dropped():
    class Careless(MyCev):
        def diffusion(self, t, x, market):
            return math.sqrt(self.sigma**2) * x

    pricer = one_asset(Careless(0.2, 1), discretization=mc.Euler(4))
    with pytest.raises(
        mc.InputError, match=r"Careless\.diffusion uses float\(\) or a math function"
    ):
        pricer.greeks(CALL, method=mc.Adjoint())
    assert pricer.greeks(CALL).vega["A"].value == pytest.approx(37.5, abs=1)


def test_parameters_are_found_in_derived_fields_dataclasses_and_plain_classes():
    import dataclasses

    class Base(mc.DiffusionModel):
        def drift(self, t, x, market):
            return market.carry * x

        def diffusion(self, t, x, market):
            return self.vol * x

    @attrs.frozen
    class Derived(Base):
        sigma: float
        vol: float = attrs.field(init=False, default=attrs.Factory(lambda self: self.sigma, True))

    @dataclasses.dataclass(frozen=True)
    class Data(Base):
        vol: float

    class Plain(Base):
        def __init__(self, vol):
            self.vol = vol

    models = [mc.BlackScholes(0.2), Derived(0.2), Data(0.2), Plain(0.2)]
    vegas = [
        one_asset(m, discretization=mc.Euler(2)).greeks(CALL, paths=256).vega["A"].value
        for m in models
    ]
    assert vegas == pytest.approx([vegas[0]] * 4)


def exact(result):
    assert result.stderr < 1e-9
    return pytest.approx(result.value, abs=1e-6)


@pytest.mark.parametrize("method", [None, mc.Bump()])
class TestEdges:
    def test_expiry_day(self, method):
        greeks = one_asset(spot=110).greeks(mc.European("A", mc.Call(100), 0), method=method)
        entries = (
            greeks.price,
            greeks.delta["A"],
            greeks.gamma["A"],
            greeks.vega["A"],
            greeks.rho,
            greeks.theta,
        )
        assert [exact(x) for x in entries] == [10, 1, 0, 0, 0, 0]

    def test_zero_volatility(self, method):
        greeks = one_asset(mc.BlackScholes(0)).greeks(CALL, method=method)
        assert [exact(x) for x in (greeks.delta["A"], greeks.gamma["A"])] == [1, 0]
        assert greeks.rho.value == pytest.approx(100 * np.exp(-0.05), rel=1e-5)
        assert_agrees(greeks.vega["A"], 0, max_stderr=0.01)
        at_the_forward = one_asset(mc.BlackScholes(0), rate=0).greeks(CALL, method=method)
        assert_agrees(at_the_forward.vega["A"], 100 / np.sqrt(2 * np.pi), max_stderr=0.01)
        assert min(at_the_forward.vega["A"].diagnostics["bumps"]) > 0

    def test_a_barrier_already_hit(self, method):
        pricer = one_asset(spot=89.9)
        out = pricer.greeks(mc.Barrier(CALL, lower=90, rebate=2), method=method)
        assert [exact(x) for x in (out.price, out.delta["A"], out.gamma["A"], out.vega["A"])] == [
            2,
            0,
            0,
            0,
        ]
        knocked_in = pricer.greeks(mc.Barrier(CALL, lower=90, knock="in"), method=method)
        assert knocked_in.delta["A"] == pricer.greeks(CALL, method=method).delta["A"]

    def test_gamma_next_to_a_barrier(self, method):
        terms = {"strike": 100, "expiry": 1, "vol": 0.2, "rate": 0.05, "lower": 99.7}
        prices = [mc.analytic.barrier(spot=s, **terms) for s in (99.99, 100, 100.01)]
        greeks = one_asset().greeks(mc.Barrier(CALL, lower=99.7), method=method)
        assert_agrees(greeks.gamma["A"], np.diff(prices, 2)[0] / 1e-4, max_stderr=0.003)

    def test_an_american_exercised_today(self, method):
        greeks = one_asset(spot=50).greeks(
            mc.American("A", mc.Put(100), 1.0, dates=8), method=method, paths=256
        )
        assert [exact(x) for x in (greeks.delta["A"], greeks.gamma["A"], greeks.vega["A"])] == [
            -1,
            0,
            0,
        ]

    def test_past_fixings_stay_fixed(self, method):
        asian = mc.Asian("A", mc.Forward(0), [-0.5, 0, 1])
        greeks = one_asset(rate=0, fixings={-0.5: 90, 0: 101}).greeks(asian, method=method)
        assert_agrees(greeks.delta["A"], 1 / 3, max_stderr=1e-4)

    def test_perfect_correlation_is_one_sided(self, method):
        pricer = several_assets([100, 100], [0.2, 0.3], 1)
        greeks = pricer.greeks(
            mc.European(mc.Spread("A", "B"), mc.Call(0), 1), method=method, paths=2**18
        )
        prices = [
            mc.analytic.margrabe(spots=(100, 100), vols=(0.2, 0.3), correlation=x, expiry=1)
            for x in (1, 1 - 1e-7)
        ]
        assert_agrees(
            greeks.sensitivities["correlation[A, B]"],
            (prices[0] - prices[1]) / 1e-7,
            max_stderr=0.1,
        )

    def test_no_path_paid(self, method):
        greeks = one_asset().greeks(mc.European("A", mc.Call(1000), 1.0), method=method)
        assert greeks.delta["A"].stderr == np.inf


@pytest.mark.parametrize("method", [mc.Adjoint(), mc.Bump(), mc.LikelihoodRatio()], ids=repr)
@pytest.mark.parametrize(
    "estimator",
    [
        mc.Antithetic(),
        mc.ControlVariates(),
        mc.Stratified(8),
        mc.ImportanceSampling(),
        mc.Richardson(),
    ],
    ids=lambda x: type(x).__name__,
)
def test_estimators_apply_to_greeks(estimator, method):
    greeks = one_asset(source=mc.Philox(), estimator=estimator).greeks(CALL, method=method)
    assert_agrees(greeks.delta["A"], DELTA, max_stderr=0.008)


def test_greeks_are_bit_identical_for_any_workers():
    asian = mc.Asian("A", mc.CashDigital(100), [0.5, 1])
    one, three = (one_asset(workers=n).greeks(asian, paths=2**17) for n in (1, 3))
    assert (one.sensitivities, one.gamma) == (three.sensitivities, three.gamma)


def test_adjoint_memory_is_flat_in_the_number_of_paths():
    import tracemalloc

    pricer, asian = one_asset(workers=1), mc.Asian("A", mc.Call(100), np.arange(1, 11) / 10)
    peaks = []
    for paths in (64, 2**18, 2**21):
        tracemalloc.start()
        pricer.greeks(asian, paths=paths)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]


def test_reports():
    greeks = one_asset().greeks(CALL)
    assert repr(greeks).splitlines()[0] == "Greeks by adjoint, paths=65,536"
    frame = greeks.to_frame()
    assert list(frame.index) == [
        "price",
        "A.spot",
        "A.vol",
        "rate",
        "A.dividend_yield",
        "gamma[A]",
        "theta",
    ]
    assert tuple(frame.loc["A.spot"]) == (greeks.delta["A"].value, greeks.delta["A"].stderr)
    assert (
        json.loads(json.dumps(greeks.to_dict()))["entries"]["theta"]["value"] == greeks.theta.value
    )


def test_only_the_inputs_asked_for():
    pricer = one_asset(mc.BlackScholes({0.5: 0.2, 1: 0.2}))
    assert list(pricer.greeks(CALL, inputs=["A.vol"]).sensitivities) == ["A.vol[0.5]", "A.vol[1]"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": ["A.spt"]}, "Did you mean 'A.spot'"),
        ({"method": "adjoint"}, "method must be"),
        ({"method": mc.Bump(sizes={"B.spot": 1})}, "no input named 'B.spot'"),
        (
            {"method": mc.LikelihoodRatio(), "product": mc.Barrier(CALL, lower=90)},
            "watched continuously",
        ),
        ({"method": mc.LikelihoodRatio(), "model": MyCev(2, 0.5)}, "density .* is not known"),
    ],
)
def test_bad_requests(options, message):
    options = dict(options)
    with pytest.raises(mc.InputError, match=message):
        one_asset(options.pop("model", None)).greeks(options.pop("product", CALL), **options)


def test_a_large_local_volatility_table_gives_its_nodes_on_request():
    skew = mc.LocalVol(
        lambda t, s: 0.2 * (s / 100) ** -0.5,
        times=np.linspace(0, 1, 30),
        spots=np.arange(50, 200, 3),
    )
    pricer = one_asset(skew, discretization=mc.Euler(8))
    brief, full = (pricer.greeks(CALL, paths=2048, inputs=x) for x in (None, ["A.vol"]))
    assert "inputs=['A.vol']" in brief.notes[-1]
    assert len(full.sensitivities) == 1500
    assert sum(x.value for x in full.sensitivities.values()) == pytest.approx(brief.vega["A"].value)
    with pytest.raises(mc.InputError, match="too many to bump"):
        pricer.greeks(CALL, method=mc.Bump(), inputs=["A.vol"])


def test_conditioning_smooths_a_bumped_digital():
    digital, heston = mc.European("A", mc.CashDigital(100), 0.25), catalogue.ASSET_MODELS["Heston"]
    plain, smooth = (
        one_asset(heston, estimator=e)
        .greeks(digital, method=mc.Bump(), inputs=["A.spot"], paths=2**14)
        .delta["A"]
        for e in (mc.Plain(), mc.Conditional())
    )
    assert_agrees(plain, smooth.value, max_stderr=0.003)
    assert smooth.stderr < plain.stderr / 20


@pytest.mark.parametrize("running", [100, 100.5])
def test_gamma_stays_below_a_running_maximum(running):
    terms = {"expiry": 1, "vol": 0.2, "rate": 0.05, "call": False, "running": running}
    prices = [mc.analytic.lookback(spot=s, **terms) for s in (99.98, 99.99, 100)]
    lookback = mc.Lookback("A", mc.Put(0), 1, floating=True, running=running)
    gamma = one_asset().greeks(lookback, paths=2**18).gamma["A"]
    assert_agrees(gamma, np.diff(prices, 2)[0] / 1e-4, max_stderr=1e-3)


@pytest.mark.parametrize("spot", [98.5, 99.99, 100.01, 101])
@pytest.mark.parametrize(
    "payoff", [mc.Call(100), mc.CashDigital(100), lambda s: np.where(s >= 100, 3.0, 0.0)]
)
def test_bumps_do_not_cross_a_trigger_on_todays_fixing(spot, payoff):
    terms = {"strike": 100, "expiry": 1, "vol": 0.2, "rate": 0.05}
    prices = mc.analytic.black_scholes(spot=spot + np.array([-0.01, 0, 0.01]), **terms)
    greeks = one_asset(spot=spot).greeks(
        mc.European("A", payoff, 0) + CALL, method=mc.Bump(), inputs=["A.spot"]
    )
    today = isinstance(payoff, mc.Call) and spot > 100
    assert_agrees(
        greeks.delta["A"], today + (prices[2] - prices[0]) / 0.02, max_stderr=1e-4, slack=3e-5
    )
    assert_agrees(greeks.gamma["A"], np.diff(prices, 2)[0] / 1e-4, max_stderr=2e-4)


def test_a_barrier_under_jumps_of_zero_intensity_has_steps_for_the_bumps():
    pricer = one_asset(mc.Merton(0.2, 0, -0.1, 0.1))
    assert pricer.price(mc.Barrier(CALL, lower=90), paths=16).diagnostics["steps"] == 128


def test_a_cap_on_a_payment_with_a_step_leaves_no_bias():
    class Capped(mc.Product):
        def cashflows(self, path):
            alive = mc.indicator(path.spot("A", 1.0) - 90)
            yield 2.0, np.minimum(alive * np.maximum(path.spot("A", 2.0) - 70, 0), 5.0)

    def price(spot):
        def call(s, strike):
            d = (np.log(s / strike) + 0.07) / 0.2
            return s * norm.cdf(d) - strike * math.exp(-0.05) * norm.cdf(d - 0.2)

        def spread(z):
            s = spot * math.exp(0.03 + 0.2 * z)
            return norm.pdf(z) * (call(s, 70) - call(s, 75))

        return math.exp(-0.05) * quad(spread, (math.log(90 / spot) - 0.03) / 0.2, 10)[0]

    right = (price(100.1) - price(99.9)) / 0.2
    assert_agrees(one_asset().greeks(Capped()).delta["A"], right, max_stderr=5e-4)
