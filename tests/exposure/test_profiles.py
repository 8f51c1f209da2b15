"""Exposure against closed forms, and against values found on each outer path by other means."""

import numpy as np
import pytest
from scipy.stats import norm

import mcframe as mc
from tests.support import CALL, assert_agrees, one_asset

A, VOL, RATE = 0.05, 0.01, 0.04
RATES = mc.MonteCarloPricer(mc.Market(RATE), {}, short_rate=mc.HullWhite(A, VOL))
OUTER = 2**19


def values(results):
    return [x.value for x in results]


def test_a_swap():
    """Jamshidian's co-terminal swaptions, and the short rate's normal quantile."""
    found = RATES.exposure(mc.Swap(range(11), 0.04, notional=100), range(1, 11))
    epe = [2.650237, 3.139452, 3.234694, 3.100470, 2.808675, 2.399707, 1.899226, 1.324717, 0.688615]
    ene = [2.073171, 2.637230, 2.804382, 2.739247, 2.513833, 2.168642, 1.729439, 1.213804, 0.634267]
    pfe = [13.9754, 17.3871, 18.7903, 18.9493, 18.1254, 16.4100, 13.8103, 10.2780, 5.71996]
    for results, right, share in (
        (found.epe, epe, 1e-3),
        (found.ene, ene, 1e-3),
        (found.pfe(0.99), pfe, 5e-3),
    ):
        for result, x in zip(results, [*right, 0], strict=True):
            assert_agrees(result, x, max_stderr=share * x, slack=1e-5 * x)
    assert_agrees(found.cva(0.02, 0.4), 0.23693029, max_stderr=1e-4)
    assert_agrees(found.dva(0.01, 0.4), 0.10695679, max_stderr=1e-4)
    assert found.fits == {None: []}


def test_a_currency_forward():
    """Black's formula on the forward, and the lognormal quantile."""
    pricer = one_asset(mc.BlackScholes(0.1), spot=1.1, rate=0.04, dividend_yield=0.02)
    found = pricer.exposure(100 * mc.European("A", mc.Forward(1.15), 3), [0.25, 1, 2.75])
    assert values(found.epe) == pytest.approx([2.947688, 4.947749, 7.621723], rel=1e-3)
    assert values(found.ee) == pytest.approx([2.977313, 5.149671, 8.507962], rel=1e-3)
    assert values(found.ene) == pytest.approx([1.349440, 3.349501, 6.023474], rel=1e-3)
    assert values(found.pfe(0.99)) == pytest.approx([14.37448, 29.22562, 53.90043], rel=0.02)
    assert found.effective_epe.value == pytest.approx(0.25 * 2.977313 + 0.75 * 5.149671, rel=1e-3)


def test_a_calls_fit_holds_in_the_tail():
    found = one_asset().exposure(CALL, [0.25, 0.5, 0.75])
    assert values(found.epe) == pytest.approx([10.450584] * 3, rel=1e-3)
    assert values(found.ene) == [0] * 3
    assert values(found.pfe(0.99)) == pytest.approx([31.26381, 43.54974, 54.26787], rel=0.02)


def assert_profile(found, index, nested):
    assert found.ee[index].value == pytest.approx(np.maximum(nested, 0).mean(), rel=0.01)
    for level in 0.9, 0.99:
        assert found.pfe(level)[index].value == pytest.approx(np.quantile(nested, level), rel=0.02)


def spots(times):
    steps = np.diff(times, prepend=0)[:, None]
    z = np.random.default_rng(0).standard_normal((len(times), OUTER))
    return 100 * np.exp(np.cumsum(0.03 * steps + 0.2 * np.sqrt(steps) * z, axis=0))


@pytest.mark.parametrize("knock", ["out", "in"])
def test_a_barrier_remembers_its_touch(knock):
    """The image formula on each outer path, netted with a forward so that the sign matters."""
    t, barrier = 0.6, 90
    (spot,) = spots([t])
    chance = np.exp(-2 * np.log(100 / barrier) * np.log(spot / barrier) / (0.04 * t))
    is_touched = np.random.default_rng(1).random(OUTER) < chance

    def call(s):
        return mc.analytic.black_scholes(spot=s, strike=100, expiry=1 - t, vol=0.2, rate=0.05)

    out = ~is_touched * (call(spot) - (barrier / spot) ** 1.5 * call(barrier**2 / spot))
    hedge = 0.2 * (spot - 100 * np.exp(-0.05 * (1 - t)))
    book = {
        "barrier": mc.Barrier(CALL, lower=barrier, knock=knock),
        "hedge": -0.2 * mc.European("A", mc.Forward(100), 1.0),
    }
    found = one_asset().exposure(book, [t], paths=2**17)
    assert_profile(found, 0, (out if knock == "out" else call(spot) - out) - hedge)
    assert found.fits["barrier"][-1]["memories"] >= 1


def test_an_autocallable_remembers_its_call_its_coupons_and_its_knock_in():
    """Its last period has a closed form, given the three."""
    note = mc.Autocallable(
        "A", [1, 2, 3], initial=100, coupon=0.08, autocall=1.1, coupon_barrier=0.95,
        knock_in=0.85, knock_in_monitoring=[1, 2, 3], notional=100,
    )  # fmt: skip
    first, second, now = spots([1, 2, 2.5])
    is_alive, is_in = np.maximum(first, second) < 110, np.minimum(first, second) <= 85
    coupons = 1 + (second < 95) * (1 + (first < 95))
    forward, spread = now * np.exp(0.025), 0.2 * 0.5**0.5

    def below(level, power=0):
        return norm.cdf(np.log(level / forward) / spread + (0.5 - power) * spread)

    level = np.where(is_in, 100, 85)
    paid = 100 + 8 * coupons * (1 - below(95)) - 100 * below(level) + forward * below(level, 1)
    book = {"note": note, "loan": -1 * mc.ZeroCouponBond(3, notional=90)}
    found = one_asset().exposure(book, [2.5], paths=2**18)
    assert_profile(found, 0, (is_alive * paid - 90) * np.exp(-0.025))


def test_an_exercised_bermudan_lives_on_as_a_swap():
    """Backward induction on a grid of Hull-White's x, with Gauss-Hermite steps."""

    def bond(t, end, x):
        def variance(u):
            return (VOL / A) ** 2 * (u + 2 * np.expm1(-A * u) / A - np.expm1(-2 * A * u) / (2 * A))

        convexity = 0.5 * (variance(end - t) - variance(end) + variance(t))
        return np.exp(-RATE * (end - t) + convexity + x * np.expm1(-A * (end - t)) / A)

    def deviation(u):
        return VOL * np.sqrt(-np.expm1(-2 * A * u) / (2 * A))

    def swap(t, x, growth=1.0):
        later = np.arange(np.floor(t) + 1, 7)
        floating = growth * bond(t, later[0] if t % 1 else t, x) - bond(t, 6, x)
        return 100 * (floating - 0.04 * sum(bond(t, end, x) for end in later))

    grid, z = np.linspace(-0.15, 0.15, 1501), norm.ppf((np.arange(400) + 0.5) / 400)

    def back(t, end, value):
        u = end - t
        mean = grid * np.exp(-A * u) - 0.5 * (VOL * np.expm1(-A * u) / A) ** 2
        later = np.interp(mean[:, None] + deviation(u) * z / z.std(), grid, value)
        return bond(t, end, grid) * later.mean(axis=1)

    waiting = {5: 0 * grid}
    for t in 4, 3, 2, 1:
        waiting[t] = back(t, t + 1, np.maximum(swap(t + 1, grid), waiting[t + 1]))
    x, rng = {0: 0.0}, np.random.default_rng(0)
    for t, end in (0, 1), (1, 2), (2, 2.5):
        x[end] = x[t] * np.exp(-A * (end - t)) + deviation(end - t) * rng.standard_normal(OUTER)
    is_swap = np.any([swap(t, x[t]) > np.interp(x[t], grid, waiting[t]) for t in (1, 2)], axis=0)
    option = np.interp(x[2.5], grid, back(2.5, 3, np.maximum(swap(3, grid), waiting[3])))
    nested = np.where(is_swap, swap(2.5, x[2.5], 1 / bond(2, 3, x[2])), option)

    found = RATES.exposure(mc.BermudanSwaption(range(1, 7), 0.04, notional=100), [2.5])
    assert_profile(found, 0, nested)
    assert found.ene[0].value > 0.05
    cash = mc.BermudanSwaption(range(1, 7), 0.04, notional=100, physical=False)
    assert_profile(RATES.exposure(cash, [2.5]), 0, ~is_swap * option)


@pytest.mark.slow
@pytest.mark.parametrize("source", [mc.Sobol, mc.Philox])
def test_intervals_cover(source):
    swap, held = mc.Swap(range(11), 0.04, notional=100), []
    for seed in range(600):
        pricer = mc.MonteCarloPricer(
            RATES.market, {}, short_rate=RATES.short_rate, source=source(seed=seed), workers=1
        )
        found = pricer.exposure(swap, range(1, 11), paths=2**12)
        pairs = (
            (found.epe[2], 3.234694),
            (found.pfe(0.95)[2], 13.981215),
            (found.cva(0.02), 0.2369303),
        )
        intervals = ((result.confidence_interval(0.95), x) for result, x in pairs)
        held.append([low <= x <= high for (low, high), x in intervals])
    assert np.mean(held, axis=0) == pytest.approx(0.95, abs=0.03)
