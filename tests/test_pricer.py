import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.support import CALL, MyCev, assert_agrees, one_asset, several_assets

HESTON = mc.Heston(0.04, 0.5, 0.04, 1.0, -0.9)
ASIAN = mc.Asian("A", mc.Call(100), [0.1, 0.2, 0.3])
BOOK = {
    "asian": ASIAN,
    "bermudan": mc.Bermudan("A", mc.Put(100), [0.1, 0.2]),
    "lookback": mc.Lookback("A", mc.Call(100), 0.3),
}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"source": mc.Philox(), "estimator": mc.Antithetic()},
        {"construction": mc.PrincipalComponents(), "source": mc.Sobol(replicates=12)},
    ],
)
def test_results_are_bit_identical_for_any_workers(options):
    books = [one_asset(workers=n, **options).price_many(BOOK, paths=150_001) for n in (1, 2, 5)]
    assert dict(books[0]) == dict(books[1]) == dict(books[2])
    runs = [one_asset(HESTON, workers=n, **options).price(ASIAN, tolerance=0.01) for n in (1, 3)]
    assert runs[0] == runs[1]


def test_one_pricer_serves_several_user_threads():
    pricer = one_asset(MyCev(2.0, 0.5))
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(pricer.price, [ASIAN] * 4))) == 1


@pytest.mark.parametrize("model", [mc.BlackScholes(0.2), HESTON, MyCev(0.8, 0.7)])
def test_the_first_paths_do_not_depend_on_how_many_are_asked_for(model):
    pricer = one_asset(model, source=mc.Philox())
    few, many = (pricer.simulate([0.5, 1.0], paths=n)["A"] for n in (10, 10_000))
    np.testing.assert_array_equal(few, many[:10])


def test_simulate_gives_the_paths_that_price_uses():
    pricer = several_assets([100, 50], [0.2, 0.3], 0.5)
    paths = pricer.simulate([1.0, 0.0], paths=2**16)
    spread = mc.Spread("A", "B")
    expected = np.exp(-0.05) * np.maximum(paths.spot(spread, 1.0) - 50, 0).mean()
    assert pricer.price(mc.European(spread, mc.Call(50), 1.0)).value == pytest.approx(expected)
    assert (list(paths), list(paths.times), set(paths["B"][:, 1])) == (["A", "B"], [1, 0], {50})


def test_a_portfolios_total_has_its_own_error():
    hedge = -mc.European("A", mc.Call(101), 1.0)
    pricer = one_asset(source=mc.Philox())
    book, together = pricer.price_many({"long": CALL, "hedge": hedge}), pricer.price(CALL + hedge)
    assert (book.total.value, book.total.stderr) == pytest.approx((together.value, together.stderr))
    assert book.total.stderr < book["long"].stderr / 20
    assert list(book.to_dict()["trades"]) == list(book) == ["long", "hedge"]


def test_schemes_by_asset_share_the_finest_grid():
    pricer = several_assets([100, 100], [0.2, 0.2], 0, discretization={"B": mc.Euler(10)})
    assert pricer.price(CALL).diagnostics["steps"] == 1
    assert (
        pricer.price(mc.European(mc.BestOf(["A", "B"]), mc.Call(0), 1)).diagnostics["steps"] == 10
    )


def test_an_entropy_seed_is_recorded():
    result = one_asset(source=mc.Philox(None)).price(CALL)
    assert one_asset(source=mc.Philox(result.seed)).price(CALL) == result


def peak_memory(pricer, product, paths):
    pricer.price(product, paths=2)
    tracemalloc.start()
    try:
        pricer.price(product, paths=paths)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_is_flat_in_the_number_of_paths():
    pricer, asian = one_asset(workers=1), mc.Asian("A", mc.Call(100), np.arange(1, 21) / 20)
    assert peak_memory(pricer, asian, 2**21) < 1.1 * peak_memory(pricer, asian, 2**18)


@pytest.mark.slow
def test_a_million_paths_of_a_thousand_steps_need_little_memory():
    assert peak_memory(one_asset(discretization=mc.Euler(1000), workers=1), CALL, 10**6) < 40e6


def test_a_pricer_pickles_and_is_frozen():
    pricer = one_asset(HESTON, rate=mc.Curve.flat(0.03))
    assert pickle.loads(pickle.dumps(pricer)).price(ASIAN) == pricer.price(ASIAN)
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        pricer.workers = 1


MARKET = mc.Market(0.05, {"ACME": mc.Asset(100)})
MODELS = {"ACME": mc.BlackScholes(0.2)}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mc.MonteCarloPricer(MARKET, {}), "none for 'ACME'"),
        (lambda: mc.MonteCarloPricer(MARKET, {"AMCE": MODELS["ACME"]}), "Did you mean 'ACME'"),
        (lambda: mc.MonteCarloPricer(MARKET, MODELS["ACME"]), "models must be a mapping"),
        (lambda: mc.MonteCarloPricer(MARKET, MODELS, source=mc.Sobol), r"write Sobol\(\.\.\.\)"),
        (lambda: mc.MonteCarloPricer(MARKET, MODELS, workers=0), "workers must be"),
        (lambda: mc.MonteCarloPricer(MARKET, MODELS, discretization={"X": mc.Exact()}), "'X'"),
        (
            lambda: mc.MonteCarloPricer(MARKET, MODELS).price(mc.European("acme", abs, 1)),
            "Did you mean 'ACME'",
        ),
        (lambda: one_asset().price(mc.Call(100)), "product must be an instance of Product"),
        (lambda: one_asset().price_many({}), "at least 1"),
        (lambda: one_asset().price_many([CALL]), "must be a mapping"),
        (lambda: one_asset(discretization=mc.Euler(1e7)).price(CALL), "at most 1,000,000"),
        (
            lambda: one_asset(
                HESTON, discretization=mc.Euler(5000), construction=mc.PrincipalComponents()
            ).price(CALL),
            "at most 4,096",
        ),
        (
            lambda: several_assets([1] * 10, [0.2] * 10, 0, discretization=mc.Euler(5e5)).simulate(
                [1]
            ),
            "4,000,000",
        ),
        (lambda: one_asset(executor="dask"), "executor must be"),
        (lambda: one_asset().simulate([1.0], paths=10**10), "8 GB"),
        (lambda: one_asset().simulate([-1.0]), "from today on"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(mc.InputError, match=message):
        call()


def test_a_trade_alone_gets_the_same_paths_as_in_a_book():
    times = np.arange(1, 21) / 20

    class ReadsAgain(mc.Product):
        def cashflows(self, path):
            yield from ((t, path.spot("A", t)) for t in times[::-1])
            yield 1.0, -path.spot("A", 0.5 if path.size > 100 else 0.0)

    for trade in (mc.Asian("A", mc.Call(100), times), ReadsAgain()):
        assert one_asset().price(trade) == one_asset().price_many({0: trade, 1: CALL})[0]


def test_a_models_error_is_not_blamed_on_the_trade_that_was_reading():
    class Fragile(MyCev):
        def drift(self, t, x, market):
            return 1 // int(t < 0.5) * x

    with pytest.raises(ZeroDivisionError):
        one_asset(Fragile(2, 0.5)).price(CALL)


def test_the_next_price_follows_a_users_curve_that_has_changed():
    class Live:
        rate = 0.05

        def discount(self, t):
            return np.exp(-self.rate * t)

    curve = Live()
    paying = mc.Asset(100, dividends={0.5: 5.0}, escrowed=True)
    equity = mc.MonteCarloPricer(mc.Market(curve, {"A": paying}), {"A": mc.BlackScholes(0.2)})
    rates = mc.MonteCarloPricer(mc.Market(curve), {}, short_rate=mc.HullWhite(0.1, 0.01))
    for curve.rate in 0.05, 0.1:
        spot = 100 - 5 * curve.discount(0.5)
        right = mc.analytic.black_scholes(spot=spot, strike=100, expiry=1, vol=0.2, rate=curve.rate)
        assert_agrees(equity.price(CALL), right, max_stderr=0.002)
        assert_agrees(rates.price(mc.ZeroCouponBond(2.0)), curve.discount(2.0), max_stderr=1e-5)
