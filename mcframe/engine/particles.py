"""Fit a model's leverage function by running it on a cloud of paths, on a simulation's own grid."""

from __future__ import annotations

import collections
import hashlib
import math
import threading
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import read_only
from mcframe.dynamics.schemes import Euler, Milstein
from mcframe.engine.risk_factor import RiskFactor
from mcframe.engine.setup import Setup
from mcframe.engine.stopping import raise_if_stopped
from mcframe.errors import AccuracyWarning
from mcframe.market.correlation import SHORT_RATE
from mcframe.overrides import is_ours, overridden, with_attributes
from mcframe.randomness.constructions import BrownianBridge
from mcframe.randomness.noise import SourceNoise
from mcframe.randomness.sobol import Sobol
from mcframe.randomness.transforms import InverseNormal
from mcframe.transport import pack
from mcframe.validation import warn

_MOST_ROWS_KEPT = 2**14
_kept: collections.OrderedDict[bytes, Any] = collections.OrderedDict()
_lock = threading.Lock()


def _feels_rate(setup: Setup, name: str) -> bool:
    asset = setup.market.assets[name]
    return setup.numeraire.is_random and not (asset.quanto or asset.currency)


def _is_fitted(setup: Setup, name: str) -> bool:
    model: Any = setup.bound_models[name]
    if not (hasattr(model, "fitted_on") and model.particles):
        return False
    if model.factors > 1:
        return True
    has_own_step = overridden(type(model), "drift", "diffusion", "advance")
    return (
        _feels_rate(setup, name)
        and type(setup.scheme(name)) in (Euler, Milstein)
        and not has_own_step
    )


def refitted_by(setup: Setup, address: tuple[Any, ...]) -> str | None:
    """The asset, if any, whose leverage must be fitted again when a number moves.

    What a random rate takes off a local volatility hardly depends on that asset's own numbers.
    """
    for name in (x for x in setup.market.assets if _is_fitted(setup, x)):
        homes: list[tuple[Any, ...]] = []
        if _feels_rate(setup, name):
            homes += ("models", SHORT_RATE), ("market", "correlation", (name, SHORT_RATE))
        if setup.bound_models[name].factors > 1:
            owners = name, *setup.market.currencies(name)[:1]
            homes += (
                ("models", name),
                ("market", "rate"),
                *(("market", "assets", x) for x in owners),
            )
        if any(address[: len(home)] == home for home in homes):
            return name
    return None


def with_leverage(factor: RiskFactor, setup: Setup) -> RiskFactor:
    if len(factor.times) < 2 or not _is_fitted(plain := setup.plain or setup, factor.name):
        return factor
    # It is fitted in the asset's own currency.
    own = attrs.evolve(
        RiskFactor.build(plain, factor.name, factor.times, factor.scheme), quanto=None
    )
    rate, correlation = None, 0.0
    if _feels_rate(plain, factor.name):
        rate = RiskFactor.build(plain, SHORT_RATE, factor.times, plain.scheme(SHORT_RATE))
        correlation = plain.market.correlation_matrix([factor.name, SHORT_RATE])[0, 1]
    key = _key(own, rate, correlation)
    with _lock:
        leverage = _kept.pop(key, None)
    if leverage is None:
        with np.errstate(all="ignore"):
            leverage = _fitted(own, rate, correlation, plain)
    with _lock:
        _kept.update({key: leverage} if key else {})
        while sum(len(x.rows) for x in _kept.values()) > _MOST_ROWS_KEPT and len(_kept) > 1:
            _kept.popitem(last=False)
    return attrs.evolve(factor, model=with_attributes(factor.model, {"leverage": leverage}))


def warn_of_poor_fit(factor: RiskFactor) -> None:
    if trouble := getattr(getattr(factor.model, "leverage", None), "trouble", ""):
        warn(f"the leverage of {factor.name!r} cannot be fitted: {trouble}", AccuracyWarning)


def _key(own: RiskFactor, rate: RiskFactor | None, correlation: float) -> bytes:
    """Empty where a user's class may hold more than can be seen."""
    model: Any = own.model
    carries = [float(view.carry) for view in own.views]
    terms = model.fitted_on(), model.particles, own.scheme, tuple(own.times), own.views[0].spot
    try:
        others = rate and (rate.model, rate.scheme), () if is_ours(model) else vars(model)
        return hashlib.sha256(pack((terms, carries, own.drops, correlation, others))).digest()
    except Exception:
        return b""


def _fitted(own: RiskFactor, rate: RiskFactor | None, correlation: float, setup: Setup) -> Any:
    from mcframe.models.equity.leverage import Fitting

    source = Sobol(2**40, replicates=2)
    noise = SourceNoise(source, InverseNormal(), range(source.balanced(own.model.particles)))  # type: ignore[attr-defined]
    fitting = Fitting(own.times, np.ones(noise.size))
    own = attrs.evolve(own, model=with_attributes(own.model, {"leverage": fitting}))
    state, rate_state = own.start(noise.size), rate and rate.start(noise.size)
    count = own.factors + (rate.factors if rate else 0)
    # The bridge's order follows the times, and a roll must not deal the particles other draws.
    times = getattr(own.times, "unrolled", None) or own.times

    def uniform(k: int) -> Any:
        dimension = count * len(times) * (2 + k) + index
        return read_only(noise.uniforms(range(dimension, dimension + 1))[0])

    for index, normals in enumerate(BrownianBridge().steps(times, count, noise.normals)):
        raise_if_stopped()
        if rate:
            rest = list(normals[own.factors :])
            rest[:1] = [
                correlation * normals[0] + math.sqrt(1 - correlation**2) * z for z in rest[:1]
            ]
            step, before = rate.step(index, rate_state, rest, uniform, None), rate_state
            rate_state = rate.jump(rate.advance(before, step), step)
            excess: Any = setup.numeraire.excess_rate(step, before, rate_state)
            fitting.excess_rate = excess + np.zeros(noise.size)
        step = own.step(index, state, list(normals[: own.factors]), uniform, fitting.excess_rate)
        state = own.jump(own.advance(state, step), step)
        if fitting.excess_rate is not None:
            fitting.weights = fitting.weights * np.exp(-step.dt * fitting.excess_rate)
    return fitting.finished()
