"""QuantLib's prices on flat markets, with expiries in days of 1/365."""

import QuantLib as ql

TODAY, DAYS = ql.Date(1, 1, 2021), ql.Actual365Fixed()


def flat(rate):
    ql.Settings.instance().evaluationDate = TODAY
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, float(rate), DAYS))


def process(spot, rate, dividend_yield, vol):
    vols = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), float(vol), DAYS)
    )
    return ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(float(spot))), flat(dividend_yield), flat(rate), vols
    )


def value(option, engine):
    option.setPricingEngine(engine)
    return option.NPV()


def american(market, side, strike, days):
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(side, float(strike)), ql.AmericanExercise(TODAY, TODAY + int(days))
    )
    return value(option, ql.QdFpAmericanEngine(market, ql.QdFpAmericanEngine.highPrecisionScheme()))
