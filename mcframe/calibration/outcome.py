"""The search that every calibration shares, and what it finds."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.calibration.parameters import Parameters
from mcframe.errors import AccuracyWarning, InputError
from mcframe.validation import warn


@attrs.frozen
class Calibration:
    """What :func:`calibrate` found. It unpacks as ``model, report``.

    Attributes
    ----------
    model : Model
    report : FitReport
        The model's implied volatility against each quote.
    converged : bool
    at_bounds : tuple of str
        The parameters that ended on a bound, which the quotes probably do not pin down.
    notes : tuple of str
        For each of those, which bound, and which quote pushes it there.

    Examples
    --------
    >>> surface = mc.VolSurface.from_quotes(market, "ACME", expiry=1.0, strike=100, vol=0.25)
    >>> model, report = mc.calibrate(mc.BlackScholes(0.2), surface)
    >>> round(model.vol, 6)
    0.25
    """

    model: Any
    report: Any
    converged: bool
    at_bounds: tuple[str, ...]
    response: Any = attrs.field(default=None, kw_only=True, eq=False, repr=False)
    """:meta private:"""
    notes: tuple[str, ...] = attrs.field(default=(), kw_only=True)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.model, self.report))

    def to_frame(self) -> Any:
        """The report as a pandas DataFrame."""
        return self.report.to_frame()


def minimised(objective: Any, parameters: Parameters, max_steps: int, gain: float) -> Any:
    """SciPy's outcome. It stops when a step takes less than the share ``gain`` off the errors."""
    from scipy.optimize import least_squares

    if not np.isfinite(objective.errors(parameters.start)).all():
        raise InputError(
            f"calibrate cannot start from {parameters.model!r}: it gives no finite prices"
        )
    return least_squares(
        objective.errors, parameters.start, objective.jacobian, bounds=parameters.limits,
        x_scale="jac", ftol=gain, xtol=gain / 10, gtol=1e-9, max_nfev=max_steps,
    )  # fmt: skip


def concluded(
    outcome: Any, parameters: Parameters, report: Any, quotes: Sequence[str], response: Any = None
) -> Calibration:
    if not outcome.success:
        warn(
            f"calibrate stopped after max_steps={outcome.nfev} without converging, at {report!r}; "
            "raise it, or fix a parameter",
            AccuracyWarning,
        )
    values, is_done = outcome.x, bool(outcome.success)
    notes = parameters.bound_notes(values, outcome.fun[:, None] * outcome.jac, quotes)
    found, at_bounds = parameters.build(values), parameters.at_bounds(values)
    return Calibration(found, report, is_done, at_bounds, response=response, notes=notes)
