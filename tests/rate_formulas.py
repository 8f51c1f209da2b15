"""Independent prices for the tests of short rates."""

import numpy as np
import QuantLib as ql
from scipy.integrate import quad, solve_ivp

import mcframe as mc

TODAY = ql.Date(1, 1, 2025)
PILLARS, ZEROS = [1.0, 2.0, 5.0, 10.0, 30.0], [0.02, 0.028, 0.04, 0.037, 0.045]
CURVE = mc.Curve.from_zero_rates(PILLARS, ZEROS)


def rates_only(model, rate=0.03, **options):
    """A pricer with a short rate and no assets."""
    return mc.MonteCarloPricer(mc.Market(rate), {}, short_rate=model, **options)


def day(t):
    """The date that is ``t`` years away in Act/365F, for a whole number of days."""
    assert abs(365 * t - round(365 * t)) < 1e-9
    return TODAY + round(365 * t)


def quantlib_curve():
    """CURVE in QuantLib."""
    ql.Settings.instance().evaluationDate = TODAY
    dates, zeros = [TODAY, *map(day, PILLARS)], [ZEROS[0], *ZEROS]
    return ql.YieldTermStructureHandle(ql.ZeroCurve(dates, zeros, ql.Actual365Fixed()))


def quantlib_swap(times, strike, *, payer=True):
    """A swap on CURVE with a notional of 100, on whole years of 365 days."""
    calendar, count = ql.NullCalendar(), ql.Actual365Fixed()
    schedule = ql.Schedule([day(t) for t in times], calendar, ql.Unadjusted)
    index = ql.IborIndex(
        "rate", ql.Period(365, ql.Days), 0, ql.EURCurrency(), calendar, ql.Unadjusted, False,
        count, quantlib_curve(),
    )  # fmt: skip
    side = ql.Swap.Payer if payer else ql.Swap.Receiver
    return ql.VanillaSwap(side, 100.0, schedule, strike, count, schedule, index, 0.0, count)


def riccati_bond(rate, speed, level, maturity, *, normal_vol=0.0, root_vol=0.0):
    """An affine model's bond price from its differential equations; ``level`` is a function."""

    def slope(life, y):
        b = y[1]
        return (
            -speed * level(maturity - life) * b + (normal_vol * b) ** 2 / 2,
            1 - speed * b - (root_vol * b) ** 2 / 2,
        )

    a, b = solve_ivp(slope, (0, maturity), [0.0, 0.0], rtol=1e-12, atol=1e-14).y[:, -1]
    return np.exp(a - b * rate)


def duration(speed, t):
    return -np.expm1(-speed * t) / speed if speed else t


def hybrid_call(*, discount, vol, speed, rate_vol, rho, expiry, spot=100.0, strike=100.0):
    """Merton's (1973) call under a Gaussian short rate: Black's, on the forward's variance."""

    def variance(t):
        bond_vol = rate_vol * duration(speed, t)
        return vol**2 + 2 * rho * vol * bond_vol + bond_vol**2

    total = quad(variance, 0, expiry)[0]
    return discount * mc.analytic.black(forward=spot / discount, strike=strike, variance=total)
