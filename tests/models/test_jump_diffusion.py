"""Jumps around any model, and what every jump or rough model must do."""

import attrs
import numpy as np
import pytest
from scipy import linalg, stats

import mcframe as mc
from mcframe.models.jumps.laws import DoubleExponentialJumps, JumpLaw, LognormalJumps
from tests.models.test_jump_models import BATES, KOU, MERTON, fourier
from tests.support import CALL, MyCev, assert_agrees, one_asset

PLAIN = mc.BlackScholes(0.2)
LAW = LognormalJumps(-0.1, 0.15)
PUT = mc.European("A", mc.Put(100), 1.0)


@attrs.frozen
class CashLoss(JumpLaw):
    most: float

    def size(self, t, price, u):
        return -u * np.minimum(self.most / price, 1.0)

    def mean_size(self, t, price):
        return -0.5 * np.minimum(self.most / price, 1.0)


@attrs.frozen
class UpOrDown(JumpLaw):
    proportional = True

    up: float
    down: float

    def size(self, t, price, u):
        return np.where(u < 0.5, self.down, self.up)

    def mean_size(self, t, price):
        return (self.up + self.down) / 2


def panic(t, price):
    return np.minimum((100 / price) ** 2, 4.0)


def panicky(**options):
    return mc.JumpDiffusion(PLAIN, panic, CashLoss(30), max_intensity=4, **options)


MODELS = {
    "Merton": MERTON,
    "Kou": KOU,
    "Bates": BATES,
    "variance gamma": mc.VarianceGamma(0.2, 0.3, -0.15),
    "SABR": mc.Sabr(2.0, 0.5, 0.5, -0.5),
    "rough Bergomi": mc.RoughBergomi(0.04, 1.5, -0.7, 0.1),
    "a user's diffusion": mc.JumpDiffusion(MyCev(2.0, 0.5), 1.0, LAW),
    "thinned": panicky(),
    "adapted": panicky(jump_adapted=True),
    "nested": mc.JumpDiffusion(KOU, 1.0, LAW),
    "SABR with jumps": mc.JumpDiffusion(mc.Sabr(2.0, 0.5, 0.5, -0.5), 1.0, LAW),
    "rough with jumps": mc.JumpDiffusion(mc.RoughBergomi(0.04, 1.5, -0.7, 0.1), 1.0, LAW),
}


@pytest.mark.parametrize("name", MODELS)
def test_forwards_hold_with_curves_and_dividends(name):
    rate = mc.Curve.from_zero_rates([0.25, 1.0], [0.02, 0.08])
    income = mc.Curve.from_zero_rates([0.1, 1.0], [0.04, 0.01])
    market = mc.Market(rate, {"A": mc.Asset(100, income, {0.2: 3.0, 0.4: 2.0})})

    def growth(t):
        return np.exp((rate.zero_rate(t) - income.zero_rate(t)) * t)

    value = market.discount(0.5) * growth(0.5) * (100 - 3 / growth(0.2) - 2 / growth(0.4))
    pricer = mc.MonteCarloPricer(market, {"A": MODELS[name]})
    result = pricer.price(mc.European("A", mc.Forward(0), 0.5), paths=2**15)
    assert_agrees(result, value, max_stderr=0.1)


@pytest.mark.parametrize("name", MODELS)
def test_a_dividend_above_the_price_leaves_zero(name):
    market = mc.Market(0.05, {"A": mc.Asset(100, dividends={0.1: 1000.0})})
    prices = mc.MonteCarloPricer(market, {"A": MODELS[name]}).simulate([0.5], paths=256)["A"]
    assert np.abs(prices).max() < 1e-50


@pytest.mark.parametrize("name", MODELS)
def test_a_path_does_not_depend_on_its_block(name):
    pricer = one_asset(MODELS[name], source=mc.Philox())
    few, many = (pricer.simulate([0.1, 0.5], paths=n).spot("A", 0.5) for n in (10, 1000))
    np.testing.assert_array_equal(few, many[:10])


def test_merton_is_the_wrapper_around_black_scholes():
    wrapped = mc.JumpDiffusion(PLAIN, 1.5, LAW)
    assert one_asset(wrapped).price(CALL).value == one_asset(MERTON).price(CALL).value


def test_a_users_diffusion_jumps():
    result = one_asset(mc.JumpDiffusion(MyCev(0.2, 1.0), 1.5, LAW)).price(CALL, paths=2**15)
    assert_agrees(result, fourier(MERTON), max_stderr=0.1)


def test_compensation_is_exact_in_one_euler_step():
    model = mc.JumpDiffusion(MyCev(2.0, 0.5), 5, LAW)
    pricer = one_asset(model, rate=0, discretization=mc.Euler(1))
    assert_agrees(pricer.price(mc.European("A", mc.Forward(0), 1.0)), 100, max_stderr=0.02)


def test_nested_wrappers_draw_apart():
    third = mc.JumpDiffusion(attrs.evolve(MERTON, intensity=0.5), 0.5, LAW)
    result = one_asset(mc.JumpDiffusion(third, 0.5, LAW)).price(CALL)
    assert_agrees(result, fourier(MERTON), max_stderr=0.03)


def test_jumps_around_a_model_with_its_own_uniforms():
    model = mc.JumpDiffusion(MODELS["variance gamma"], 1.0, DoubleExponentialJumps(0.3, 8, 4))
    assert model.default_scheme() == mc.Exact()
    assert_agrees(one_asset(model).price(CALL), fourier(model), max_stderr=0.04)


def test_jump_to_default_raises_the_rate():
    # Merton (1976): the call is Black-Scholes's with the intensity added to the rate.
    result = one_asset(mc.JumpDiffusion(PLAIN, 0.03, UpOrDown(-1, -1)), rate=0.02).price(CALL)
    assert_agrees(result, 10.450584, max_stderr=0.01)


def test_intensity_that_depends_on_time():
    model = mc.JumpDiffusion(PLAIN, lambda t, price: 3.0 * t, LAW, max_intensity=3)
    assert_agrees(one_asset(model).price(CALL, paths=2**15), fourier(MERTON), max_stderr=0.1)


def put_by_finite_differences(nodes):
    """The put under ``panicky()``, from the exponential of the discretised generator."""
    s, h = np.linspace(0, 400, nodes + 1, retstep=True)
    generator, i = np.zeros((s.size, s.size)), np.arange(1, nodes)
    rate, most = panic(0, s[i]), np.minimum(30, s[i])
    spread, drift = 0.02 * (s[i] / h) ** 2, (0.05 * s[i] + rate * most / 2) / (2 * h)
    generator[i, i - 1], generator[i, i + 1] = spread - drift, spread + drift
    generator[i, i] = -2 * spread - rate
    for row, jumps, cells in zip(i, rate, np.rint(most / h).astype(int), strict=True):
        generator[row, row - cells : row] += jumps / cells / 2
        generator[row, row - cells + 1 : row + 1] += jumps / cells / 2
    return np.exp(-0.05) * (linalg.expm(generator) @ np.maximum(100 - s, 0))[nodes // 4]


@pytest.mark.parametrize("adapted", [False, True])
@pytest.mark.parametrize(
    ("paths", "error"), [(2**15, 0.1), pytest.param(2**20, 0.02, marks=pytest.mark.slow)]
)
def test_state_dependent_jumps_match_finite_differences(adapted, paths, error):
    value = (4 * put_by_finite_differences(400) - put_by_finite_differences(200)) / 3
    result = one_asset(panicky(jump_adapted=adapted)).price(PUT, paths=paths)
    assert_agrees(result, value, max_stderr=error)


@pytest.mark.parametrize("adapted", [False, True])
def test_state_dependent_jumps_keep_the_forward_in_long_steps(adapted):
    pricer = one_asset(panicky(jump_adapted=adapted), discretization=mc.Euler(16))
    result = pricer.price(mc.European("A", mc.Forward(0), 1.0), paths=2**17)
    assert_agrees(result, 100, max_stderr=0.04)


def test_the_thinning_bound_is_not_bumped():
    greeks = one_asset(panicky(), discretization=mc.Euler(4)).greeks(PUT, paths=4096)
    assert "A.law.most" in greeks.sensitivities
    assert "A.max_intensity" not in greeks.sensitivities


@attrs.frozen
class Area(mc.DiffusionModel):
    """A still price, and its integral."""

    def initial_state(self, market):
        return market.spot, 0.0

    def drift(self, t, x, market):
        return market.carry * x[0], x[0]

    def diffusion(self, t, x, market):
        return 0.0, 0.0


@attrs.frozen
class SquaredArea(mc.Product):
    def cashflows(self, path):
        yield 1.0, sum(path.state(1.0, ["A"])) ** 2 + 0.0 * path.spot("A", 1.0)


def test_adapted_jumps_come_at_their_own_times():
    # E S(s) S(t) = exp(k min(s, t)), and one adapted step integrates the path exactly.
    model, k = mc.JumpDiffusion(Area(), 4, UpOrDown(0.3, -0.3), jump_adapted=True), 4 * 0.3**2
    result = one_asset(model, spot=1, rate=0, discretization=mc.Euler(1)).price(SquaredArea())
    assert_agrees(result, 2 * (np.expm1(k) - k) / k**2, max_stderr=0.003)


def test_adapted_milstein_follows_the_brownian_path_with_order_one():
    def ends(adapted, scheme):
        model = mc.JumpDiffusion(mc.BlackScholes(0.5), 8, UpOrDown(-0.02, -0.02))
        pricer = one_asset(attrs.evolve(model, jump_adapted=adapted), discretization=scheme)
        return pricer.simulate([1.0], paths=4096)["A"]

    coarse, fine = (
        np.abs(ends(True, mc.Milstein(n)) - ends(False, mc.Exact(steps_per_year=n))).mean()
        for n in (32, 256)
    )
    assert np.log(coarse / fine) / np.log(8) == pytest.approx(1, abs=0.1)


def test_adapted_steps_with_two_factors():
    model = mc.JumpDiffusion(BATES.model, 1.5, LAW, jump_adapted=True)
    result = one_asset(model, discretization=mc.Euler(32)).price(CALL, paths=2**17)
    assert_agrees(result, fourier(BATES), max_stderr=0.1)


@attrs.frozen
class StaysAbove(mc.Product):
    level: float

    def cashflows(self, path):
        yield 1.0, path.survival("A", 0.0, 1.0, lower=self.level)


@pytest.mark.parametrize("adapted", [False, True])
def test_continuous_monitoring_sees_jumps(adapted):
    # Every jump ends the trade, and the drift between jumps cancels the volatility's.
    model = mc.JumpDiffusion(PLAIN, 0.5, UpOrDown(-0.9, -0.9), jump_adapted=adapted)
    result = one_asset(model, rate=0, dividend_yield=0.43).price(StaysAbove(90), paths=2**15)
    value = np.exp(-0.5) * (2 * stats.norm.cdf(np.log(100 / 90) / 0.2) - 1)
    assert_agrees(result, value, max_stderr=0.002)


def no_touch_by_finite_differences(cells):
    """``StaysAbove(90)`` under MERTON, with this many cells between the barrier and the spot."""
    h = np.log(100 / 90) / cells
    i, drift = np.arange(int(2.2 / h)), 0.05 - 0.02 - 1.5 * LAW.mean_size(0, 1)
    generator = 1.5 * h * stats.norm.pdf(h * (i - i[:, None]), -0.1, 0.15)
    generator[i, i] -= 1.5 + 0.04 / h**2
    generator[i[:-1], i[1:]] += 0.02 / h**2 + drift / (2 * h)
    generator[i[1:], i[:-1]] += 0.02 / h**2 - drift / (2 * h)
    return np.exp(-0.05) * linalg.expm(generator)[cells - 1].sum()


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "bias"), [(None, 0.0015), (512, 0.0004)])
def test_the_bias_of_a_continuous_barrier_falls_with_the_step(steps, bias):
    value = (4 * no_touch_by_finite_differences(24) - no_touch_by_finite_differences(12)) / 3
    pricer = one_asset(MERTON, discretization=mc.Exact(steps_per_year=steps))
    assert_agrees(pricer.price(StaysAbove(90), paths=2**21), value, max_stderr=4e-4, slack=bias)


@pytest.mark.parametrize("model", [MERTON, mc.JumpDiffusion(PLAIN, 1.5, LAW, jump_adapted=True)])
def test_a_quanto_drift_comes_from_the_diffusion(model):
    market = mc.Market(0.05, {"A": mc.Asset(100, quanto=mc.Quanto(0.02, 0.3, -0.5))})
    pricer = mc.MonteCarloPricer(market, {"A": model}, discretization=mc.Euler(16))
    result = pricer.price(mc.European("A", mc.Forward(0), 1.0))
    assert_agrees(result, 100 * np.exp(-0.05 + 0.02 + 0.5 * 0.3 * 0.2), max_stderr=0.1)


@attrs.frozen
class WrongMean(CashLoss):
    def mean_size(self, t, price):
        return 0.99 * super().mean_size(t, price)


@attrs.frozen
class NotProportional(CashLoss):
    proportional = True


@attrs.frozen
class Doubled(MyCev):
    def price(self, t, state, market):
        return 2.0 * state


@attrs.frozen
class Uncapped(JumpLaw):
    def size(self, t, price, u):
        return -60.0 / price

    def mean_size(self, t, price):
        return -60.0 / price


@pytest.mark.parametrize(
    ("model", "scheme", "reason"),
    [
        (panicky(), mc.Exact(), "cannot be exact"),
        (mc.JumpDiffusion(PLAIN, 1, LAW, jump_adapted=True), mc.Exact(), "own jump times"),
        (mc.JumpDiffusion(PLAIN, 1, WrongMean(30)), None, "mean_size must be the mean"),
        (mc.JumpDiffusion(PLAIN, 1, NotProportional(30)), None, "proportional is True"),
        (mc.JumpDiffusion(PLAIN, 1, UpOrDown(0.1, -1.5)), None, ">= -1"),
        (mc.JumpDiffusion(PLAIN, panic, LAW, max_intensity=0.5), None, "raise max_intensity"),
        (mc.JumpDiffusion(Doubled(2, 0.5), 1, LAW), None, "with_price"),
    ],
)
def test_refusals_before_the_run(model, scheme, reason):
    with pytest.raises(mc.InputError, match=reason):
        one_asset(model, discretization=scheme).price(CALL)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (mc.JumpDiffusion(PLAIN, panic, LAW, max_intensity=2), "raise max_intensity"),
        (mc.JumpDiffusion(PLAIN, 1, Uncapped()), "Uncapped.size must"),
    ],
)
def test_faults_found_during_the_run(model, reason):
    with pytest.raises(mc.SimulationError, match=reason):
        one_asset(model).price(CALL, paths=1024)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"intensity": panic}, "max_intensity must be given"),
        ({"max_intensity": 2}, "max_intensity must be given"),
        ({"law": LognormalJumps}, "that is the class"),
        ({"model": KOU, "jump_adapted": True}, "needs a DiffusionModel"),
    ],
)
def test_refusals_at_construction(changes, reason):
    with pytest.raises(mc.InputError, match=reason):
        attrs.evolve(mc.JumpDiffusion(PLAIN, 1, LAW), **changes)


def test_state_dependent_jumps_have_no_characteristic_function():
    with pytest.raises(mc.InputError, match="no characteristic function"):
        panicky().log_characteristic(1.0, 1.0)
