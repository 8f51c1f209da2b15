"""Every public method of every built-in component, overridden; and subclasses with an __init__."""

import inspect
import pickle

import attrs
import numpy as np
import pytest

import mcframe as mc
from tests import catalogue
from tests.support import BASE_CALL_VALUE, CALL, assert_agrees, one_asset, several_assets
from tests.testing import built_ins

FEW = {"paths": 256}
BARRIER = mc.Barrier(mc.European("A", mc.Call(100), 0.3), lower=90)
BERMUDAN = mc.Bermudan("A", mc.Put(100), [0.1, 0.2], method=mc.LongstaffSchwartz(paths=256))
PRODUCTS = [x for x in built_ins.PRODUCTS if type(x[0]).__name__ in mc.__all__]


def public_methods(kind):
    found = {name: inspect.getattr_static(kind, name) for name in dir(kind) if name[0] != "_"}
    return [
        name
        for name, member in found.items()
        if inspect.isfunction(member)
        and ":meta private:" not in (inspect.getdoc(getattr(kind, name)) or "")
    ]


def remade(thing, members):
    kind = type(type(thing))("Own", (type(thing),), {"__module__": __name__, **members})
    return kind, {x.alias: getattr(thing, x.name) for x in attrs.fields(type(thing)) if x.init}


def is_called(thing, method, use):
    calls = []

    def spy(self, *args, **options):
        calls.append(method)
        return getattr(type(thing), method)(self, *args, **options)

    kind, fields = remade(thing, {method: spy})
    try:
        use(kind(**fields))
    except mc.InputError as refusal:
        return method in str(refusal) or bool(calls)
    return bool(calls)


def passed_over(thing, use, unasked=()):
    methods = (name for name in public_methods(type(thing)) if name not in unasked)
    return [name for name in methods if not is_called(thing, name, use)]


def name_of(thing):
    return type(thing).__name__


# They answer a question of an estimator, a formula or another scheme, and shape no path here.
QUERIES = (
    "log_characteristic", "keeps_forward", "mixing_scheme", "diffusion_derivative",
    "quadratic_exponential_step",
)  # fmt: skip


@pytest.mark.parametrize("name", catalogue.cases(x for x in catalogue.ASSET_MODELS if x != "MyCev"))
def test_an_assets_model(name):
    def use(model):
        market = mc.Market(0.05, {"A": mc.Asset(100, dividends={0.15: 1.0})})
        pricer = mc.MonteCarloPricer(market, {"A": model})
        pricer.price(BERMUDAN, **FEW), pricer.price(BARRIER, **FEW)

    assert not passed_over(catalogue.ASSET_MODELS[name], use, QUERIES)


@pytest.mark.parametrize("model", catalogue.RATE_MODELS.values(), ids=name_of)
def test_a_short_rates_model(model):
    def use(model):
        pricer = mc.MonteCarloPricer(mc.Market(0.05), {}, short_rate=model)
        pricer.price(mc.NoTouch("rate", 0.1, upper=0.06), **FEW)
        pricer.price(attrs.evolve(BERMUDAN, underlying="rate", payoff=mc.Put(0.05)), **FEW)
        pricer.price(mc.BermudanSwaption([0.1, 0.2, 1], 0.05, method=BERMUDAN.method), **FEW)

    # A rate has no dividends, and one factor. Only CIR's own scheme is not its exact step.
    unasked = (
        *QUERIES,
        "with_price",
        "factor_correlation",
        *["exact_step"] * isinstance(model, mc.Cir),
    )
    assert not passed_over(model, use, unasked)


@pytest.mark.parametrize(("product", "options"), PRODUCTS, ids=name_of)
def test_a_product(product, options):
    def use(own):
        options["pricer"].price(own, **FEW)
        for estimator in mc.ControlVariates(), mc.Conditional():
            attrs.evolve(options["pricer"], estimator=estimator).price(own, **FEW)

    assert not passed_over(product, use, ["par_rate"])


@pytest.mark.parametrize(("scheme", "options"), built_ins.SCHEMES, ids=name_of)
def test_a_scheme(scheme, options):
    model = options.get("model", mc.BlackScholes(0.2))

    def use(own):
        if isinstance(model, mc.ShortRateModel):
            pricer = mc.MonteCarloPricer(mc.Market(0.05), {}, short_rate=model, discretization=own)
            return pricer.price(mc.ZeroCouponBond(0.2), **FEW)
        return one_asset(model, discretization=own).price(CALL, **FEW)

    assert not passed_over(scheme, use)


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize(("estimator", "options"), built_ins.ESTIMATORS, ids=name_of)
def test_an_estimator(estimator, options, nested):
    def use(own):
        is_outermost = not nested or isinstance(own, mc.Antithetic | mc.Multilevel | mc.Richardson)
        chain = own if is_outermost else mc.Antithetic(inner=own)
        one_asset(discretization=mc.Milstein(4), estimator=chain, source=mc.Philox()).price(
            CALL, paths=4096
        )

    assert not passed_over(estimator, use)


@pytest.mark.parametrize("source", [x for x, _ in built_ins.SOURCES], ids=name_of)
def test_a_source(source):
    def use(own):
        one_asset(source=own).price(BERMUDAN, **FEW)

    # integers shows a generator's own sequence, for comparing with published ones.
    assert not passed_over(source, use, ["integers"])


@pytest.mark.parametrize("transform", [x for x, _ in built_ins.TRANSFORMS], ids=name_of)
def test_a_transform(transform):
    assert not passed_over(
        transform, lambda x: one_asset(transform=x, source=mc.Philox()).price(CALL, **FEW)
    )


@pytest.mark.parametrize(
    "kind", [mc.BrownianBridge, mc.Incremental, mc.PrincipalComponents, mc.PaleyWiener]
)
def test_a_construction(kind):
    assert not passed_over(kind(), lambda x: one_asset(construction=x).price(BERMUDAN, **FEW))


@pytest.mark.parametrize(
    "underlying",
    [
        mc.Basket({"A": 0.5, "B": 0.5}),
        mc.Spread("A", "B"),
        mc.WorstOf(["A", "B"]),
        mc.BestOf(["A", "B"]),
    ],
    ids=name_of,
)
def test_an_underlying(underlying):
    pricer = several_assets([100, 100], [0.2, 0.3], 0.5)
    assert not passed_over(
        underlying, lambda x: pricer.price(attrs.evolve(BERMUDAN, underlying=x), **FEW)
    )


def test_a_market_and_a_surface():
    def price_on(market):
        mc.MonteCarloPricer(market, {"A": mc.BlackScholes(0.2)}).price(
            mc.Asian("A", mc.Call(100), [0.0, 1.0]), **FEW
        )

    assert not passed_over(one_asset().market, price_on)

    class Doubled(mc.VolSurface):
        def local_vol(self, *, time, spot):
            return 2 * super().local_vol(time=time, spot=spot)

    class Raised(mc.VolSurface):
        def vol(self, *, expiry, strike):
            return super().vol(expiry=expiry, strike=strike) + 0.1

    terms = {"expiry": 1.0, "strike": [80, 100, 120], "vol": [0.1] * 3}
    doubled, raised = (x.from_quotes(one_asset().market, "A", **terms) for x in (Doubled, Raised))
    assert_agrees(one_asset(mc.LocalVol(doubled)).price(CALL), BASE_CALL_VALUE, max_stderr=0.005)
    with pytest.raises(mc.InputError, match="Raised overrides vol"):
        one_asset(mc.LocalVol(raised)).price(CALL)


def test_a_total_variance_is_what_is_simulated():
    class Growing(mc.BlackScholes):
        def total_variance(self, t):
            return 4 * super().total_variance(t) * t

    pricer = one_asset(Growing(0.1))
    assert_agrees(pricer.price(CALL), BASE_CALL_VALUE, max_stderr=0.002)
    assert_agrees(pricer.greeks(CALL).vega["A"], 2 * 37.524, max_stderr=0.1, slack=0.002)
    terms = {"spot": 100, "strike": 100, "expiry": 1, "rate": 0.05}
    assert mc.analytic.fourier_price(Growing(0.1), **terms) == pytest.approx(BASE_CALL_VALUE)
    # Without drift a change of clock leaves a barrier's price as it is.
    barrier = mc.Barrier(CALL, lower=90)
    flat = one_asset(rate=0.0).price(barrier, paths=2**18)
    assert_agrees(
        one_asset(Growing(0.1), rate=0.0).price(barrier),
        flat.value,
        max_stderr=0.02,
        slack=4 * flat.stderr,
    )


def test_a_markets_forward_discount_and_time_are_honoured():
    class Borrowed(mc.Market):
        def forward(self, asset, when):
            return super().forward(asset, when) * np.exp(-0.03 * self.time(when))

    class Funded(mc.Market):
        def discount(self, when):
            return super().discount(when) * np.exp(-0.01 * self.time(when))

    class Slow(mc.Market):
        def time(self, when):
            return super().time(when) * (1.0 if isinstance(when, float) else 0.5)

    assets, models = {"A": mc.Asset(100)}, {"A": mc.BlackScholes(0.2)}
    greeks = mc.MonteCarloPricer(Borrowed(0.05, assets), models).greeks(CALL)
    terms = {"spot": 100, "strike": 100, "expiry": 1, "rate": 0.05, "vol": 0.2}
    right = mc.analytic.black_scholes(dividend_yield=0.03, **terms)
    assert_agrees(greeks.price, right, max_stderr=0.002)
    assert_agrees(greeks.rho, 50 * np.exp(-0.05), max_stderr=0.01)  # d2 is 0.
    rates = mc.MonteCarloPricer(Funded(0.05), {}, short_rate=mc.HullWhite(0.1, 0.01))
    assert_agrees(rates.price(mc.ZeroCouponBond(2.0)), np.exp(-0.12), max_stderr=1e-5)
    curve = mc.Curve.from_discount_factors(["2027-01-01"], [0.9])
    assert Slow(curve, valuation_date="2025-01-01").discount("2027-01-01") == pytest.approx(0.9)


def with_own_init(thing):
    def make(self, label="own"):
        type(thing).__init__(self, **fields)

    kind, fields = remade(thing, {"__init__": make})
    return kind()


@pytest.mark.parametrize("name", catalogue.cases([*catalogue.ASSET_MODELS, *catalogue.RATE_MODELS]))
def test_a_model_with_an_init_of_its_own_has_the_same_price(name):
    pricer = catalogue.pricer_for(name)
    if name in catalogue.RATE_MODELS:
        own = attrs.evolve(pricer, short_rate=with_own_init(pricer.short_rate))
    else:
        own = attrs.evolve(pricer, models={"A": with_own_init(pricer.models["A"])})
    found, expected = (x.greeks(BARRIER.product, inputs=["A.spot"], **FEW) for x in (own, pricer))
    assert_agrees(found.price, expected.value, max_stderr=0.5)
    assert_agrees(found.delta["A"], expected.delta["A"].value, max_stderr=0.05)


@pytest.mark.parametrize(("product", "options"), PRODUCTS, ids=name_of)
def test_a_product_with_an_init_of_its_own_has_the_same_price(product, options):
    found, expected = (options["pricer"].price(x, **FEW) for x in (with_own_init(product), product))
    assert found.value == pytest.approx(expected.value, 1e-9)


class ByVariance(mc.BlackScholes):
    def __init__(self, variance):
        super().__init__(variance**0.5)


def test_a_model_made_from_other_numbers_has_a_vega():
    model = pickle.loads(pickle.dumps(ByVariance(0.04)))
    greeks = one_asset(model).greeks(CALL)
    assert not [note for note in greeks.notes if "cannot be moved" in note or "no vega" in note]
    assert_agrees(greeks.vega["A"], 37.524, max_stderr=0.05, slack=0.001)


def test_what_such_a_model_derives_follows_its_arguments():
    class Borrowed(mc.BlackScholes):
        def __init__(self, vol, fee_in_percent):
            super().__init__(vol)
            object.__setattr__(self, "fee", fee_in_percent / 100)

        def drift(self, t, x, market):
            return (market.carry - self.fee) * x

    found, right = (
        one_asset(Borrowed(0.2, 3.0)).greeks(CALL),
        one_asset(dividend_yield=0.03).greeks(CALL),
    )
    fee = right.sensitivities["A.dividend_yield"].value / 100
    # Euler's default steps leave a bias of 0.1% at most.
    assert_agrees(found.sensitivities["A.fee_in_percent"], fee, max_stderr=0.001, slack=0.0006)
    assert_agrees(found.vega["A"], right.vega["A"].value, max_stderr=0.1, slack=0.04)
