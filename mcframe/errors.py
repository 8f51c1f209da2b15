"""The errors and warnings that mcframe raises."""

from typing import Any


class InputError(ValueError):
    """An input is wrong, or two inputs do not fit together. Raised before any path is drawn.

    Examples
    --------
    >>> mc.BlackScholes(vol=-0.2)
    Traceback (most recent call last):
    mcframe.errors.InputError: BlackScholes.vol must be a finite number >= 0, got -0.2
    """


class SimulationError(RuntimeError):
    """A run met something that would make its result wrong, such as a NaN amount.

    Examples
    --------
    >>> pricer.price(mc.European("ACME", lambda s: np.log(s - 100), expiry=1.0))
    Traceback (most recent call last):
    mcframe.errors.SimulationError: European pays nan at time 1 on ...
    """


class InputWarning(UserWarning):
    """An input is allowed but looks like a slip, such as a volatility of 20 for 20%.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=mc.InputWarning):
    ...     model = mc.BlackScholes(vol=6.0)
    """


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked for, or than its error bar suggests.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=mc.AccuracyWarning):
    ...     result = pricer.price(call, tolerance=0.01)
    """


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a price, its Greeks or its scenarios.

    Attributes
    ----------
    result : object or None
        What the call returns, from the blocks that had finished, if any had. A price's ``extend``
        carries the run on.

    Examples
    --------
    >>> def stop(running):
    ...     raise KeyboardInterrupt
    >>> try:
    ...     pricer.price(call, paths=2**24, progress=stop)
    ... except mc.Interrupted as stopped:
    ...     print(stopped.result.paths)
    32768
    """

    def __init__(self, result: Any) -> None:
        super().__init__(result)
        self.result = result
