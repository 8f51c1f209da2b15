"""ORE's side of the exposure race: yearly swaps under one Gaussian factor, on a flat 4% curve."""

import csv
import datetime as dt
import pathlib
import subprocess
import sys
import tempfile

TODAY = dt.date(2025, 1, 2)
INDEX, SWAP, CURVE = "EUR-EURIBOR-12M", "EUR-CMS-1Y", "Yield/EUR/FLAT"
_RUN = """
import time, ORE
terms = ORE.Parameters()
terms.fromFile("ore.xml")
app, start = ORE.OREApp(terms, False), time.perf_counter()
app.run()
print(*app.getErrors(), time.perf_counter() - start, sep="\\n")
"""


def tag(name: str, /, *inside: object, **attributes: str) -> str:
    marks = "".join(f' {key}="{value}"' for key, value in attributes.items())
    return f"<{name}{marks}>{''.join(map(str, inside))}</{name}>"


def tags(**children: object) -> str:
    return "".join(tag(name, child) for name, child in children.items())


def options(**values: object) -> str:
    return "".join(tag("Parameter", value, name=name) for name, value in values.items())


def _swap(number: int, start: dt.date, strike: float, payer: bool) -> str:
    rules = tags(
        StartDate=start, EndDate=start.replace(start.year + 19), Tenor="1Y",
        Calendar="NullCalendar", Convention="U", TermConvention="U", Rule="Forward",
    )  # fmt: skip

    def leg(kind: str, pays: bool, terms: str) -> str:
        common = tags(
            LegType=kind,
            Payer=str(pays).lower(),
            Currency="EUR",
            Notionals=tags(Notional=1e6),
            DayCounter="A365" if kind == "Fixed" else "A360",
            PaymentConvention="U",
            ScheduleData=tags(Rules=rules),
        )
        return tag("LegData", common, tag(f"{kind}LegData", terms))

    legs = leg("Fixed", payer, tags(Rates=tags(Rate=strike)))
    legs += leg("Floating", not payer, tags(Index=INDEX, FixingDays=0, Spreads=tags(Spread=0)))
    envelope = tags(CounterParty="THEM", NettingSetId="BOOK")
    return tag("Trade", tags(TradeType="Swap", Envelope=envelope, SwapData=legs), id=f"s{number}")


def _simulation(paths: int) -> str:
    def constant(value: float, **kind: str) -> str:
        return tags(Calibrate="N", **kind, ParamType="Constant", TimeGrid="", InitialValue=value)

    factor = tags(
        CalibrationType="None", Volatility=constant(0.01, VolatilityType="HullWhite"),
        Reversion=constant(0.03, ReversionType="HullWhite"),
        ParameterTransformation=tags(ShiftHorizon=0, Scaling=1),
    )  # fmt: skip
    euro = tags(Currency="EUR")
    grid = tags(
        Grid="80,3M", Calendar="NullCalendar", Sequence="SobolBrownianBridge", Scenario="Simple",
        Seed=1, Samples=paths, DayCounter="A365",
    )  # fmt: skip
    model = tags(
        Discretization="Euler", DomesticCcy="EUR", Currencies=euro, BootstrapTolerance=1e-4,
        InterestRateModels=tag("LGM", factor, ccy="default"), InstantaneousCorrelations="",
    )  # fmt: skip
    curves = tags(Tenors="1Y,5Y,10Y,25Y", Interpolation="LogLinear", Extrapolation="Y")
    market = tags(
        BaseCurrency="EUR", Currencies=euro, YieldCurves=tags(Configuration=curves),
        Indices=tags(Index=INDEX), AggregationScenarioDataCurrencies=euro,
    )  # fmt: skip
    return tag("Simulation", tags(Parameters=grid, CrossAssetModel=model, Market=market))


def _files(swaps: list[tuple[dt.date, float, bool]], paths: int) -> dict[str, str]:
    quotes = [f"ZERO/RATE/EUR/FLAT/A365/{years}Y" for years in (1, 30)]
    segment = tags(Type="Zero", Quotes="".join(tags(Quote=x) for x in quotes), Conventions="ZERO")
    curve = tags(
        CurveId="FLAT", CurveDescription="", Currency="EUR", DiscountCurve="",
        Segments=tags(Direct=segment),
    )  # fmt: skip
    zero = tags(
        Id="ZERO", TenorBased="true", DayCounter="A365", Compounding="Continuous",
        TenorCalendar="NullCalendar", SpotLag=0, SpotCalendar="NullCalendar",
    )  # fmt: skip

    # Its model builder wants a swaption surface even when it calibrates nothing.
    surface = tags(
        CurveId="VOLS", CurveDescription="", Dimension="ATM", VolatilityType="Normal",
        Extrapolation="Flat", DayCounter="A365", Calendar="TARGET", BusinessDayConvention="F",
        OptionTenors="1Y", SwapTenors="1Y", ShortSwapIndexBase=SWAP, SwapIndexBase=SWAP,
    )  # fmt: skip
    usual = tags(
        Id="USUAL", FixedCalendar="TARGET", FixedFrequency="Annual", FixedConvention="MF",
        FixedDayCounter="A365", Index=INDEX,
    )  # fmt: skip
    curves = tags(
        YieldCurves=tags(YieldCurve=curve), SwaptionVolatilities=tags(SwaptionVolatility=surface)
    )
    conventions = tags(Zero=zero, Swap=usual, SwapIndex=tags(Id=SWAP, Conventions="USUAL"))
    vols = tag("SwaptionVolatility", "SwaptionVolatility/EUR/VOLS", key="EUR")

    def engines(model: str, engine: str) -> str:
        terms = tags(Model=model, ModelParameters="", Engine=engine, EngineParameters="")
        return tag("PricingEngines", tag("Product", terms, type="Swap"))

    setup = options(
        asofDate=TODAY, inputPath=".", outputPath="out", logFile="log.txt", logMask=3, nThreads=1,
        marketDataFile="quotes.txt", fixingDataFile="fixings.txt", implyTodaysFixings="Y",
        curveConfigFile="curves.xml", conventionsFile="conventions.xml",
        marketConfigFile="market.xml", pricingEnginesFile="engines.xml", portfolioFile="book.xml",
    )  # fmt: skip
    simulation = options(
        active="Y", amc="Y", amcCg="CubeGeneration", amcTradeTypes="Swap", baseCurrency="EUR",
        simulationConfigFile="simulation.xml", pricingEnginesFile="engines.xml",
        amcPricingEnginesFile="graph.xml", amcCgPricingEnginesFile="graph.xml",
    )  # fmt: skip
    xva = options(
        active="Y", csaFile="netting.xml", baseCurrency="EUR", exposureProfiles="Y", cva="N"
    )
    analytics = tag("Analytic", simulation, type="simulation") + tag("Analytic", xva, type="xva")
    markets = options(**dict.fromkeys(("lgmcalibration", "pricing", "simulation"), "default"))
    return {
        "ore.xml": tag("ORE", tags(Setup=setup, Markets=markets, Analytics=analytics)),
        "quotes.txt": "".join(f"{TODAY} {x} 0.04\n" for x in quotes)
        + f"{TODAY} SWAPTION/RATE_NVOL/EUR/1Y/1Y/ATM 0.01\n",
        "fixings.txt": "",
        "curves.xml": tags(CurveConfiguration=curves),
        "conventions.xml": tags(Conventions=conventions),
        "market.xml": tag(
            "TodaysMarket",
            tag("DiscountingCurves", tag("DiscountingCurve", CURVE, currency="EUR"), id="default"),
            tag("IndexForwardingCurves", tag("Index", CURVE, name=INDEX), id="default"),
            tag(
                "SwapIndexCurves",
                tag("SwapIndex", tags(Discounting=INDEX), name=SWAP),
                id="default",
            ),
            tag("SwaptionVolatilities", vols, id="default"),
        ),
        "engines.xml": engines("DiscountedCashflows", "DiscountingSwapEngine"),
        "graph.xml": engines("CrossAssetModel", "AMCCG"),
        "book.xml": tag("Portfolio", *(_swap(k, *terms) for k, terms in enumerate(swaps))),
        "simulation.xml": _simulation(paths),
        "netting.xml": tags(
            NettingSetDefinitions=tags(NettingSet=tags(NettingSetId="BOOK", ActiveCSAFlag="false"))
        ),
    }


def exposure(swaps: list[tuple[dt.date, float, bool]], paths: int) -> tuple[float, list[float]]:
    """Seconds, and the expected positive exposure by quarter. ORE has a QuantLib of its own."""
    with tempfile.TemporaryDirectory() as name:
        folder = pathlib.Path(name)
        for file, text in _files(swaps, paths).items():
            (folder / file).write_text(text)
        printed = subprocess.check_output([sys.executable, "-c", _RUN], cwd=folder, text=True)
        report = folder / "out" / "exposure_nettingset_BOOK.csv"
        if not report.exists():
            raise RuntimeError(printed)
        rows = list(csv.DictReader(report.read_text().splitlines()))
        return float(printed.split()[-1]), [float(row["EPE"]) for row in rows[1:]]
