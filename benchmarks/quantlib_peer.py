"""QuantLib's side of the races: spot 100, rate 5%, volatility 20%, one year."""

import QuantLib as ql

TODAY = ql.Date(1, 1, 2025)
ql.Settings.instance().evaluationDate = TODAY
CALL = ql.PlainVanillaPayoff(ql.Option.Call, 100.0)
ONE_YEAR = ql.EuropeanExercise(TODAY + 365)


def flat(rate: float):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual365Fixed()))


def quote(value: float):
    return ql.QuoteHandle(ql.SimpleQuote(value))


def black_scholes(spot: float = 100.0, rate: float = 0.05, vol: float = 0.2):
    surface = ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, ql.Actual365Fixed())
    volatility = ql.BlackVolTermStructureHandle(surface)
    return ql.BlackScholesMertonProcess(quote(spot), flat(0.0), flat(rate), volatility)


def price(option, engine) -> tuple[float, float]:
    option.setPricingEngine(engine)
    return option.NPV(), option.errorEstimate()


def asian(paths: int, control: bool = False) -> tuple[float, float]:
    """A call on 73 fixings, five days apart."""
    fixings = [TODAY + 5 * k for k in range(1, 74)]
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, fixings, CALL, ONE_YEAR)
    engine = ql.MCDiscreteArithmeticAPEngine(
        black_scholes(), "pseudorandom", brownianBridge=False, controlVariate=control,
        requiredSamples=paths, seed=1,
    )  # fmt: skip
    return price(option, engine)


def european(paths: int, steps: int) -> tuple[float, float]:
    engine = ql.MCEuropeanEngine(
        black_scholes(), "pseudorandom", timeSteps=steps, requiredSamples=paths, seed=1
    )
    return price(ql.VanillaOption(CALL, ONE_YEAR), engine)


def heston(model, paths: int, steps: int) -> tuple[float, float]:
    process = ql.HestonProcess(
        flat(0.05), flat(0.0), quote(100.0),
        model.v0, model.kappa, model.theta, model.vol_of_vol, model.rho,
    )  # fmt: skip
    engine = ql.MCEuropeanHestonEngine(
        process, "pseudorandom", timeSteps=steps, requiredSamples=paths, seed=1
    )
    return price(ql.VanillaOption(CALL, ONE_YEAR), engine)
