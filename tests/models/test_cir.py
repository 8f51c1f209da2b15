import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, strategies as st
from scipy import stats

import mcframe as mc
from mcframe.models.rates.cir_transition import gamma_at, poisson_at
from tests.dynamics.by_hand import coarsened, make_step, order
from tests.rate_formulas import CURVE, rates_only, riccati_bond
from tests.support import CALL, assert_agrees

GENTLE, WILD = mc.Cir(0.5, 0.05, 0.1), mc.Cir(0.2, 0.05, 0.4)  # The second is often at zero.


def exact_bond(model, maturity, rate=0.03):
    return riccati_bond(
        rate, model.mean_reversion, lambda t: model.level, maturity, root_vol=model.vol
    )


def exact_call(model, strike, expiry, maturity, rate=0.03):
    """Cox, Ingersoll and Ross (1985), for any Feller ratio."""
    k, level, vol = model.mean_reversion, model.level, model.vol
    a = exact_bond(model, maturity - expiry, 0.0)
    b = np.log(a / exact_bond(model, maturity - expiry, 1.0))
    h = np.sqrt(k * k + 2 * vol**2)
    phi, psi = 2 * h / vol**2 / np.expm1(h * expiry), (k + h) / vol**2

    def chance(total):
        centre = 2 * phi**2 * rate * np.exp(h * expiry) / total
        return stats.ncx2.cdf(2 * total * np.log(a / strike) / b, 4 * k * level / vol**2, centre)

    bonds = exact_bond(model, maturity, rate), exact_bond(model, expiry, rate)
    return bonds[0] * chance(phi + psi + b) - strike * bonds[1] * chance(phi + psi)


def test_the_references_agree_with_quantlib():
    peer = ql.CoxIngersollRoss(0.03, 0.05, 0.5, 0.1)
    assert exact_bond(GENTLE, 5) == pytest.approx(peer.discountBond(0, 5, 0.03), rel=1e-10)
    option = peer.discountBondOption(ql.Option.Call, 0.85, 2, 5)
    assert exact_call(GENTLE, 0.85, 2, 5) == pytest.approx(option, rel=1e-7)


@given(st.floats(0, 5), st.floats(0, 1), st.floats(0, 0.1), st.floats(0.01, 30))
def test_bond_formula(speed, vol, rate, maturity):
    model = mc.Cir(speed, 0.05, vol)
    price = model.bond(1.0, 1.0 + maturity, (rate, 0.0))
    assert price == pytest.approx(exact_bond(model, maturity, rate), rel=1e-8)


@pytest.mark.parametrize("scheme", [None, mc.Exact()])
@pytest.mark.parametrize("vol", [0.0, 1e-10, 1e-5])
def test_vanishing_volatility(vol, scheme):
    pricer = rates_only(mc.Cir(0.1, 0.05, vol), discretization=scheme)
    assert pricer.price(mc.ZeroCouponBond(10.0), paths=1024).value == pytest.approx(
        0.688269, abs=5e-7
    )


@pytest.mark.parametrize("scheme", [None, mc.Exact()])
@pytest.mark.parametrize(
    ("model", "rate"),
    [
        (GENTLE, 0.03),
        (WILD, 0.03),
        (GENTLE, 0.0),
        (mc.Cir(0.0, 0.05, 0.1), 0.03),
        (mc.Cir(0.5, 0.0, 0.1), 0.03),
        (mc.Cir(0.0, 0.0, 0.0), 0.03),
    ],
)
def test_bonds(model, rate, scheme):
    result = rates_only(model, rate, discretization=scheme).price(
        mc.ZeroCouponBond(5.0), paths=2**14
    )
    assert_agrees(result, exact_bond(model, 5.0, rate), max_stderr=6e-4, slack=1e-10)


@pytest.mark.parametrize("scheme", [None, mc.Exact()])
@pytest.mark.parametrize("model", [GENTLE, WILD])
def test_bond_option(model, scheme):
    option = mc.BondOption(mc.Call(0.87), 2.0, 5.0)
    result = rates_only(model, discretization=scheme).price(option)
    assert_agrees(result, exact_call(model, 0.87, 2, 5), max_stderr=1e-4)


@pytest.mark.parametrize("model", [GENTLE, WILD, mc.Cir(0.5, 0.05, 1e-4)])
def test_exact_scheme_draws_the_non_central_chi_square(model):
    pricer = rates_only(model, discretization=mc.Exact(), source=mc.Philox())
    rates = pricer.simulate([0.3, 1.0], paths=20_000).spot("rate", 1.0)
    speed, variance = model.mean_reversion, model.vol**2
    scale = -variance * np.expm1(-speed) / (4 * speed)
    law = stats.ncx2(4 * speed * model.level / variance, 0.03 * np.exp(-speed) / scale, scale=scale)
    assert stats.kstest(rates[:5000] if model.vol < 0.01 else rates, law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("size", [0.0, 1e-3, 0.7, 30.0, 1e4, 2e7])
def test_quantiles(size):
    z = np.linspace(-4, 4, 57)
    sizes, chances = np.full(z.size, size), stats.norm.cdf(z)
    np.testing.assert_array_equal(poisson_at(sizes, z), stats.poisson.ppf(chances, size))
    np.testing.assert_allclose(
        gamma_at(sizes, z), stats.gamma.ppf(chances, size) if size else 0, 1e-9
    )


@pytest.mark.parametrize("scheme", [None, mc.Exact()])
def test_a_level_that_changes(scheme):
    pricer = rates_only(mc.Cir(0.5, {1: 0.01, 2: 0.08, 3: 0.04}, 0.1), discretization=scheme)
    exact = riccati_bond(0.03, 0.5, lambda t: (0.01, 0.08, 0.04)[min(int(t), 2)], 5, root_vol=0.1)
    for product in (mc.ZeroCouponBond(5.0), mc.BondOption(mc.Call(0), 1.5, 5.0)):
        assert_agrees(pricer.price(product, paths=2**15), exact, max_stderr=3e-5)


ROOT = mc.ChangeOfVariable("square_root", mc.Euler(64))


@pytest.mark.parametrize(
    "scheme", [mc.Euler(64), mc.Milstein(64), mc.WeakOrder2(16), ROOT], ids=repr
)
@pytest.mark.parametrize("model", [GENTLE, WILD])
def test_general_schemes_give_no_negative_rate(model, scheme):
    pricer = rates_only(model, discretization=scheme)
    assert pricer.simulate([2.0])["rate"].min() >= 0
    result = pricer.price(mc.ZeroCouponBond(2.0), paths=2**13)
    assert result.value == pytest.approx(exact_bond(model, 2.0), rel=2e-3)


def test_the_square_root_gives_euler_strong_order_one():
    normals, steps = np.random.default_rng(0).standard_normal((512, 1, 1000)), [8, 16, 32, 64]

    def run(scheme, n):
        state = np.full(1000, 0.03), np.zeros(1000)
        for index, z in enumerate(coarsened(normals, n)):
            state = GENTLE.advance(scheme, state, make_step(index, n, z))
        return state[0]

    fine = run(mc.Milstein(1), 512)
    for scheme, expected in [(ROOT, 1.0), (mc.Euler(1), 0.5)]:
        errors = [np.mean(np.abs(run(scheme, n) - fine)) for n in steps]
        assert order(steps, errors) == pytest.approx(expected, abs=0.1)


def test_with_an_asset_the_exact_scheme_needs_short_steps_and_keeps_the_correlation():
    market = mc.Market(0.03, {"A": mc.Asset(100)}, {("A", "rate"): -0.8})

    def price(scheme):
        pricer = mc.MonteCarloPricer(
            market, {"A": mc.BlackScholes(0.2)}, short_rate=GENTLE, discretization={"rate": scheme}
        )
        return pricer.price(CALL, paths=2**14)

    with pytest.raises(mc.InputError, match=r"Exact\(steps_per_year=12\)"):
        price(mc.Exact())
    exact, stepped = price(mc.Exact(steps_per_year=12)), price(mc.WeakOrder2(32))
    assert_agrees(exact, stepped.value, max_stderr=0.005, slack=4 * stepped.stderr)


def test_refusals():
    uncorrected = mc.QuadraticExponential(4, martingale=False)
    with pytest.raises(mc.InputError, match="is for Heston"):
        rates_only(GENTLE, discretization=uncorrected).price(mc.ZeroCouponBond(1.0))
    with pytest.raises(mc.InputError, match=r"must be >= 0 for Cir, got -0\.01"):
        rates_only(GENTLE, -0.01).price(mc.ZeroCouponBond(1.0))
    with pytest.raises(mc.InputError, match="must be one number for Cir"):
        rates_only(GENTLE, CURVE).price(mc.ZeroCouponBond(1.0))
    with pytest.raises(mc.InputError, match=r"Cir\.level\[2\] must be a finite number >= 0"):
        mc.Cir(0.1, {1: 0.05, 2: -0.01}, 0.1)
