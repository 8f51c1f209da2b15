"""Extra steps for continuous monitoring, wherever the Brownian bridge is not exact."""

from __future__ import annotations

from collections.abc import Sequence

from mcframe.contracts.observations import Monitoring
from mcframe.contracts.underlyings import Single
from mcframe.dynamics.base import Model
from mcframe.engine.grid import Density
from mcframe.engine.setup import Setup
from mcframe.market.correlation import SHORT_RATE
from mcframe.market.times import SAME_TIME

STEPS_PER_YEAR = 128
MIN_STEPS = 64


def _bridge_is_exact(setup: Setup, window: Monitoring) -> bool:
    if not isinstance(window.underlying, Single) or setup.numeraire.is_random:
        return False
    name = window.underlying.name
    model = setup.bound_models[name]
    # Even at zero intensity, because a bump would bring jumps onto the same grid.
    can_jump = type(model).apply_jumps is not Model.apply_jumps
    if name == SHORT_RATE or can_jump or not model.lognormal:
        return False
    curve = setup.market.forward_curve(name)
    curves = curve.funding, curve.dividend_yield, setup.market.discount_curve
    return all(c.is_flat for c in curves) and not (curve.asset.escrowed and curve.dividends)


def monitoring_densities(setup: Setup, windows: Sequence[Monitoring]) -> list[Density]:
    """The steps that each window needs."""
    densities = []
    for window in windows:
        # Each side of each underlying is drawn apart, so their joint law needs short steps.
        drawn_apart = window.joint and any(
            other.joint
            and other.overlaps(window)
            and (
                other.underlying != window.underlying
                or other.sides != window.sides
                or all(other.sides)
            )
            for other in windows
        )
        length = window.end - window.start
        if length > SAME_TIME and (drawn_apart or not _bridge_is_exact(setup, window)):
            steps = max(STEPS_PER_YEAR, MIN_STEPS / length)
            densities.append(Density(window.start, window.end, steps))
    return densities
