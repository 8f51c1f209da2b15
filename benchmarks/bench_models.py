"""Dupire local volatility and calibration against QuantLib."""

import functools
import json
import os
import pathlib
import warnings
from collections.abc import Iterator

import attrs
import numpy as np
import QuantLib as ql

import mcframe as mc
from benchmarks import cases, quantlib_peer
from benchmarks.harness import ROUNDS, Row, race, require_agreement, speed_up
from benchmarks.quantlib_peer import TODAY, flat, quote

PATHS = 2**18
# QuantLib's time is linear in paths, so it runs fewer and is scaled.
PEER_PATHS = {"surface": 2**10, "table": 2**14}
STEPS = 64

# A JSON file of the DAX quotes, which are not distributed with the project.
DAX = pathlib.Path(os.environ.get("DAX_QUOTES", ""))
HESTON_START = mc.Heston(0.1, 1.0, 0.1, 0.5, -0.5)
BATES_START = mc.Bates(0.0433, 1.0, 0.0433, 1.0, 0.0, 1.1098, -0.1285, 0.1702)


def _model_vols(model, days, strikes):
    terms = {"spot": 100, "strike": strikes, "expiry": days[:, None] / 365, "rate": 0.05}
    return mc.analytic.implied_vol(mc.analytic.fourier_price(model, **terms), **terms)


def _local_vol() -> Iterator[Row]:
    days, strikes = np.array([91, 182, 273, 365, 547]), np.geomspace(30, 300, 25)
    vols = np.tile(0.2 - 0.06 * np.tanh(np.log(strikes / 100)), (days.size, 1))
    surface = mc.VolSurface.from_grid(cases.MARKET, "A", vols, expiries=days / 365, strikes=strikes)
    pricer = cases.philox_pricer(mc.LocalVol(surface), discretization=mc.Euler(STEPS))

    dates = [TODAY + day for day in days.tolist()]
    grid = ql.Matrix(vols.T.tolist())
    variance = ql.BlackVarianceSurface(
        TODAY, ql.NullCalendar(), dates, strikes.tolist(), grid, ql.Actual365Fixed()
    )
    # Dupire's formula needs a second derivative in strike, which bilinear interpolation lacks.
    variance.setInterpolation("bicubic")
    variance.enableExtrapolation()
    handle = ql.BlackVolTermStructureHandle(variance)
    # QuantLib's quickest way: Dupire's formula applied beforehand, on a grid.
    times, spots = np.linspace(0, 1.5, 31), np.geomspace(20, 400, 101)
    nodes = ql.Matrix(surface.local_vol(time=times, spot=spots[:, None]).tolist())
    table = ql.FixedLocalVolSurface(
        TODAY, times.tolist(), spots.tolist(), nodes, ql.Actual365Fixed()
    )
    table.enableExtrapolation()
    terms = quote(100.0), flat(0.0), flat(0.05), handle
    processes = {
        "surface": ql.GeneralizedBlackScholesProcess(*terms),
        "table": ql.GeneralizedBlackScholesProcess(*terms, ql.LocalVolTermStructureHandle(table)),
    }

    def peer(kind):
        engine = ql.MCEuropeanEngine(
            processes[kind],
            "pseudorandom",
            timeSteps=STEPS,
            requiredSamples=PEER_PATHS[kind],
            seed=1,
        )
        option = ql.VanillaOption(quantlib_peer.CALL, quantlib_peer.ONE_YEAR)
        return quantlib_peer.price(option, engine)

    def ours():
        # A new pricer, so that tabulating the volatility is timed too.
        return attrs.evolve(pricer).price(cases.CALL, paths=PATHS)

    peers = {kind: functools.partial(peer, kind) for kind in processes}
    for entry in peers.values():
        require_agreement(ours(), *entry())
    seconds = race({"ours": ours, **peers}, rounds=min(ROUNDS, 3))
    for kind, target in ("surface", 30), ("table", None):
        name = f"Dupire: one thread against QuantLib on a {kind}"
        scaled = seconds[kind] * PATHS / PEER_PATHS[kind]
        yield speed_up(name, scaled, seconds["ours"], PATHS * STEPS, at_least=target)


@attrs.frozen
class _Quotes:
    name: str
    spot: float
    curve_days: list[int]
    rates: list[float]
    days: list[int]
    strikes: list[float]
    vols: list[list[float]]


def _quotes() -> _Quotes:
    if DAX.is_file():
        data = json.loads(DAX.read_text())
        curve, vols = data["zero_curve"], np.transpose(data["implied_vols"]).tolist()
        grid = data["calibration_expiry_days"], data["strikes"], vols
        return _Quotes("DAX", data["spot"], curve["days"], curve["rates"], *grid)
    days, strikes = np.array([14, 42, 77, 168, 259, 343, 525, 700]), np.linspace(76, 124, 13)
    vols = _model_vols(mc.Bates(0.12, 6, 0.04, 0.9, -0.5, 0.4, -0.2, 0.25), days, strikes)
    grid = days.tolist(), strikes.tolist(), vols.round(3).tolist()
    return _Quotes("synthetic", 100.0, [0, 730], [0.05, 0.05], *grid)


def _our_calibration(start, quotes: _Quotes) -> float:
    curve = mc.Curve.from_zero_rates(np.array(quotes.curve_days) / 365, quotes.rates)
    market = mc.Market(curve, {"A": mc.Asset(quotes.spot)})
    grid = {"expiries": np.array(quotes.days) / 365, "strikes": quotes.strikes}
    with warnings.catch_warnings(action="ignore", category=mc.InputWarning):
        surface = mc.VolSurface.from_grid(market, "A", quotes.vols, **grid)
    return float(np.sum((100 * mc.calibrate(start, surface).report.error) ** 2))


def _peer_calibration(start, quotes: _Quotes) -> float:
    """With the engines, order and optimiser of QuantLib's own calibration tests."""
    dates = [TODAY + day for day in quotes.curve_days]
    rate = ql.YieldTermStructureHandle(ql.ZeroCurve(dates, quotes.rates, ql.Actual365Fixed()))
    arguments = rate, flat(0.0), quote(quotes.spot), *attrs.astuple(start)
    if isinstance(start, mc.Bates):
        model = ql.BatesModel(ql.BatesProcess(*arguments))
        engine = ql.BatesEngine(model, 64)
    else:
        model = ql.HestonModel(ql.HestonProcess(*arguments))
        engine = ql.AnalyticHestonEngine(model, 64)
    helpers = [
        ql.HestonModelHelper(
            ql.Period(day, ql.Days), ql.NullCalendar(), quotes.spot, strike, quote(vol),
            rate, flat(0.0), ql.BlackCalibrationHelper.ImpliedVolError,
        )
        for day, smile in zip(quotes.days, quotes.vols, strict=True)
        for strike, vol in zip(quotes.strikes, smile, strict=True)
    ]  # fmt: skip
    for helper in helpers:
        helper.setPricingEngine(engine)
    limits = ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8)
    model.calibrate(helpers, ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8), limits)
    return sum((100 * helper.calibrationError()) ** 2 for helper in helpers)


def _calibration(start, quotes: _Quotes) -> Row:
    entries = {
        "ours": lambda: _our_calibration(start, quotes),
        "peer": lambda: _peer_calibration(start, quotes),
    }
    ours, peer = (entry() for entry in entries.values())
    if ours > 1.005 * peer + 0.01:
        raise AssertionError(f"a squared error of {ours} is worse than QuantLib's {peer}")
    seconds = race(entries, rounds=min(ROUNDS, 3))
    detail = (
        f"{seconds['peer']:.2f} vs {seconds['ours']:.2f} s; squared error {peer:.2f} vs {ours:.2f}"
    )
    name = f"{type(start).__name__} calibration, {quotes.name}, against QuantLib"
    return Row(name, seconds["peer"] / seconds["ours"], at_least=1, detail=detail)


def run() -> Iterator[Row]:
    yield from _local_vol()
    for start in HESTON_START, BATES_START:
        yield _calibration(start, _quotes())
