import pickle

import attrs
import numpy as np
import pytest
from hypothesis import given, strategies as st

import mcframe as mc
from mcframe.models.equity import local_vol_lookup as lookup
from mcframe.numerics.tables import Nodes
from tests.smiles import (
    HESTON,
    MARKET,
    dax_surface,
    model_vols,
    quietly,
    rms,
    simulated_vol_errors,
    surface_of,
)
from tests.support import BASE_CALL_VALUE, CALL, assert_agrees, cev_call, one_asset

SKEW = mc.LocalVol(lambda t, s: 2 / np.sqrt(s))
GRID = mc.LocalVol([[0.3, 0.2, 0.15], [0.25, 0.2, 0.18]], times=[0.2, 1], spots=[80, 100, 120])
SCHEMES = [None, mc.Milstein(64)]


def smile(market=MARKET):
    return mc.VolSurface.from_quotes(
        market, "A", expiry=1, strike=[80, 100, 120], vol=[0.3, 0.2, 0.15]
    )


@pytest.mark.parametrize(
    "vol",
    [
        lambda t, s: 0.2,
        lambda t, s: 0.1 if t < 0.5 else 0.07**0.5,
        lambda t, s: np.sqrt(0.08 * t) + 0 * s,
    ],
)
def test_time_alone_is_black_scholes_in_a_single_step(vol):
    result = one_asset(mc.LocalVol(vol), discretization=mc.Euler(1)).price(CALL)
    assert_agrees(result, BASE_CALL_VALUE, max_stderr=1e-3)


def test_zero_volatility_gives_the_forward():
    result = one_asset(mc.LocalVol(lambda t, s: 0)).price(CALL, paths=64)
    assert result.value == pytest.approx(100 - 100 * np.exp(-0.05))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_power_is_cev(scheme):
    result = one_asset(SKEW, discretization=scheme).price(CALL)
    assert_agrees(result, cev_call(sigma=2, beta=0.5), max_stderr=2e-3, slack=2e-3)


def test_log_euler_is_the_textbook_step():
    model, x = GRID.bind(MARKET, "A"), np.log([60.0, 90, 100, 130])
    z, vol = np.array([1.0, -1, 0.5, 2]), np.interp(x, np.log(GRID.spots), GRID.vol[0])
    step = mc.Step((0.0, 0.1), 0, mc.AssetView(100, 100, 0.05), [z], None)
    expected = x + (0.05 - vol**2 / 2) * 0.1 + vol * 0.1**0.5 * z
    np.testing.assert_allclose(model.advance(mc.Euler(10), x, step), expected, 1e-14)


def test_milstein_has_strong_order_one_and_euler_a_half():
    model, view = SKEW.bind(MARKET, "A"), mc.AssetView(100, 100, 0.05)
    draws = np.random.default_rng(0).standard_normal((512, 2000))

    def end(scheme, steps):
        x, times = np.full(2000, np.log(100)), tuple(np.linspace(0, 1, steps + 1))
        for i, z in enumerate(draws.reshape(steps, -1, 2000).sum(axis=1) * (steps / 512) ** 0.5):
            x = model.advance(scheme, x, mc.Step(times, i, view, [z], None))
        return x

    truth = end(mc.Milstein(1), 512)
    for scheme in mc.Euler(1), mc.Milstein(1):
        coarse, fine = (np.abs(end(scheme, steps) - truth).mean() for steps in (4, 32))
        assert np.log2(coarse / fine) / 3 == pytest.approx(scheme.strong_order, abs=0.1)


@given(st.lists(st.floats(-3, 3), min_size=1, max_size=30, unique_by=lambda x: round(x, 6)))
def test_the_lookup_is_linear_interpolation(nodes):
    nodes = np.sort(nodes)
    row, x = 0.3 + 0.1 * np.sin(5 * nodes), np.r_[nodes, np.linspace(-4, 4, 101), -345, 1e9]
    table = lookup.Table((0.0,), Nodes.at(tuple(nodes)) if nodes.size > 1 else None, row[None])
    vol, slope = table.look_up(0, 1, x, slope=True)
    np.testing.assert_allclose(vol, np.interp(x, nodes, row), 1e-12)
    apart = np.abs(x[:, None] - nodes).min(axis=1) > 1e-6
    rise = np.interp(x + 1e-7, nodes, row) - np.interp(x - 1e-7, nodes, row)
    np.testing.assert_allclose(slope[apart], rise[apart] / 2e-7, atol=1e-6)


def test_a_state_of_nan_stays_nan_and_reads_nothing_outside_the_table():
    step = mc.Step((0.0, 0.1), 0, mc.AssetView(100, 100, 0.05), [np.zeros(2)], None)
    moved = GRID.bind(MARKET, "A").advance(mc.Euler(10), np.array([np.nan, 4.6]), step)
    assert np.isnan(moved).tolist() == [True, False]


@pytest.mark.parametrize("scheme", [mc.Euler(8), mc.Milstein(8)])
@pytest.mark.parametrize("escrowed", [False, True])
def test_forwards_and_curves_are_repriced_at_any_step(scheme, escrowed):
    rate, income = (mc.Curve.from_zero_rates([0.5, 2], x) for x in ([0.01, 0.06], [0.03, 0.01]))
    market = mc.Market(rate, {"A": mc.Asset(100, income, {0.4: 3, 1.2: 4}, escrowed=escrowed)})
    for model in GRID, mc.LocalVol(smile(market)):
        # Many replicates, since 16 of an unbounded payoff give a poor estimate of the error.
        options = {"discretization": scheme, "source": mc.Sobol(replicates=128)}
        pricer = mc.MonteCarloPricer(market, {"A": model}, **options)
        forwards = {t: mc.European("A", mc.Forward(0), t) for t in (0.4, 1, 2)}
        for t, result in pricer.price_many(forwards, paths=2**18).items():
            assert_agrees(result, market.forward("A", t) * market.discount(t), max_stderr=0.02)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_dupire_reprices_its_surface_between_and_beyond_the_expiries(scheme):
    surface = surface_of(model_vols(HESTON))
    errors = simulated_vol_errors(
        surface, [0.3, 1, 3], [80, 90, 100, 115], 2**18, discretization=scheme
    )
    assert rms(errors) < 0.05


@pytest.mark.parametrize("escrowed", [False, True])
def test_dupire_honours_cash_dividends(escrowed):
    dividends = {0.3: 4, 0.8: 4, 1.5: 5}
    surface = smile(mc.Market(0.05, {"A": mc.Asset(100, 0.01, dividends, escrowed=escrowed)}))
    assert surface.report.max_error < 1e-4
    assert rms(simulated_vol_errors(surface, [0.3, 1, 2], [80, 100, 115])) < 0.1


def test_dupire_reprices_the_dax_surface_within_a_tenth_of_a_point():
    surface = dax_surface()
    expiries, strikes = np.unique(surface.report.time)[1:], np.unique(surface.report.strike)
    assert rms(simulated_vol_errors(surface, expiries, strikes, paths=2**17)) < 0.1


def test_three_strikes_are_repriced_and_nothing_is_floored():
    result = one_asset(mc.LocalVol(smile())).price(CALL)
    assert_agrees(result, BASE_CALL_VALUE, max_stderr=3e-3, slack=0.002 * BASE_CALL_VALUE)
    facts = ("floored_nodes", "capped_nodes", "arbitrage_in_quotes", "reprices_surface")
    assert [result.diagnostics[fact]["A"] for fact in facts] == [0, 0, 0, True]


def test_arbitrage_is_reported_before_the_run_and_counted_in_the_result():
    with pytest.warns(mc.InputWarning, match="butterfly at strike 100 and time 1"):
        surface = mc.VolSurface.from_quotes(
            MARKET, "A", expiry=1, strike=[90, 100, 110], vol=[0.2, 0.26, 0.2]
        )
    result = one_asset(mc.LocalVol(surface)).price(CALL, paths=4096)
    assert result.diagnostics["arbitrage_in_quotes"] == {"A": 1}
    assert result.diagnostics["surface_rms_error"]["A"] > 0.005


def test_clipping_is_counted():
    model = mc.LocalVol(lambda t, s: 20 / s - 0.05, spots=[1, 100, 500, 1000])
    facts = one_asset(model).price(CALL, paths=64).diagnostics
    assert (facts["floored_nodes"], facts["capped_nodes"]) == ({"A": 2}, {"A": 1})


def test_on_another_market_the_function_of_date_and_price_stays():
    market = attrs.evolve(MARKET, valuation_date="2025-01-01")
    surface = surface_of(model_vols(HESTON), market)
    later = mc.Market(0.02, {"A": mc.Asset(90)}, valuation_date="2025-03-15")
    bound, spots = mc.LocalVol(surface).bind(later, "A"), np.array([70.0, 90, 110])
    vols = bound.diffusion(0.5, np.log(spots), None)
    np.testing.assert_allclose(vols, surface.local_vol(time=0.7, spot=spots), 1e-3)
    assert bound.diagnostics()["reprices_surface"] is False
    assert bound.breakpoints() == pytest.approx([0.05, 0.3, 0.8, 1.8])


def test_dated_nodes_pickles_and_workers():
    market = attrs.evolve(MARKET, valuation_date="2025-01-01")
    dated = attrs.evolve(GRID, times=["2025-03-15", "2026-01-01"])
    models = GRID, pickle.loads(pickle.dumps(dated))
    one, two = (
        mc.MonteCarloPricer(market, {"A": model}, workers=workers).price(CALL).value
        for workers, model in enumerate(models, 1)
    )
    assert one == two
    assert models[1] == dated != GRID
    assert repr(GRID) == "LocalVol(2 times x 3 spots)"


def test_a_continuous_barrier_reads_the_local_volatility():
    result = one_asset(mc.LocalVol(lambda t, s: 0.2)).price(mc.Barrier(CALL, lower=95))
    assert_agrees(result, 5.6363, max_stderr=0.02)


ESCROWED = mc.Market(0.05, {"A": mc.Asset(100, dividends={0.5: 2}, escrowed=True)})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mc.LocalVol(0.2), "function of time and price"),
        (lambda: mc.LocalVol([[0.2, 0.2]]), "one row for each"),
        (lambda: mc.LocalVol([[0.2, np.nan]], times=[0], spots=[1, 2]), "each entry"),
        (lambda: mc.LocalVol([[0.2, 0.2]], times=[0], spots=[2, 1]), "spots must increase"),
        (lambda: mc.LocalVol([[0.2], [0.2]], times=[1, 1], spots=[2]), "times must increase"),
        (lambda: mc.LocalVol(lambda t, s: 0.2 if s > 100 else 0.3), "np.where"),
        (lambda: mc.LocalVol(lambda t, s: np.sqrt(s - 50) / 35), "gives nan at time"),
        (lambda: mc.LocalVol(lambda t, s: -0.2), "today's spot"),
        (lambda: mc.LocalVol(smile(ESCROWED)), "escrowed in only one"),
        (
            lambda: mc.LocalVol(
                mc.VolSurface(mc.Market(0, {"B": mc.Asset(5)}), "B", {"t": 1, "k": 5, "vol": 0.2})
            ),
            "surface is that of 'B'",
        ),
    ],
)
def test_refusals(build, message):
    with pytest.raises(mc.InputError, match=message):
        one_asset(build()).price(CALL)


def test_percentages_are_questioned():
    with pytest.warns(mc.InputWarning, match="Did you mean 20%"):
        mc.LocalVol(lambda t, s: 20).bind(MARKET, "A")
    assert quietly(mc.LocalVol(lambda t, s: 20).bind, MARKET, "A").diagnostics()["capped_nodes"]


@pytest.mark.parametrize("skew", [-0.0625, -0.01, 0.0, 0.03, 0.0625])
def test_a_second_order_step_has_exactly_the_forward(skew):
    from mcframe.models.equity.local_vol import log_milstein

    z, weights = np.polynomial.hermite_e.hermegauss(80)
    growth = np.exp(log_milstein(0 * z, 0.01, 0.3 + 0 * z, skew + 0 * z, z))
    assert np.average(growth, weights=weights) == pytest.approx(np.exp(0.01), rel=1e-13)


def test_daily_steps_that_share_rows_keep_the_price_and_the_theta():
    market = mc.Market(0.03, {"A": mc.Asset(100)})
    vols = [[0.32, 0.25, 0.2], [0.26, 0.22, 0.19], [0.27, 0.25, 0.235]]
    terms = {"expiries": [0.5, 1.0, 2.0], "strikes": [80, 100, 120]}
    surface = mc.VolSurface.from_grid(market, "A", vols, **terms)
    models, put = {"A": mc.LocalVol(surface)}, mc.European("A", mc.Put(90), 0.8)
    daily, usual = (
        mc.MonteCarloPricer(market, models, discretization=mc.Milstein(n)) for n in (365, 128)
    )
    right = surface.price(expiry=0.8, strike=90, call=False)
    assert_agrees(daily.price(put), right, max_stderr=0.004)
    shared, apart = (x.greeks(put, inputs=["rate"], paths=2**14).theta for x in (daily, usual))
    assert_agrees(shared, apart.value, max_stderr=0.1, slack=4 * apart.stderr)
