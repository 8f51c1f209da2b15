"""Implied volatility."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcframe.analytic.arguments import number_or_array, reals
from mcframe.errors import InputError
from mcframe.market.tables import numbers
from mcframe.numerics.implied import deviation_of_price
from mcframe.validation import POSITIVE, RATE, brief


def implied_vol(
    price: ArrayLike,
    *,
    spot: ArrayLike,
    strike: ArrayLike,
    expiry: ArrayLike,
    rate: ArrayLike = 0.0,
    dividend_yield: ArrayLike = 0.0,
    call: ArrayLike = True,
) -> Any:
    """The volatility at which :func:`black_scholes` gives ``price``. Arguments broadcast.

    It takes Halley steps on the log of the time value, from a lower bound. Tested against
    QuantLib, and to a relative error of 1e-9 out to 30 standard deviations from the forward.

    Parameters
    ----------
    price : float or array
        Today's option price. The intrinsic value gives 0. A price below it, a price that no
        volatility reaches, and NaN all give NaN, so that one bad quote does not stop the rest.
    spot, strike : float or array
        Today's price and the strike, in the same units.
    expiry : float or array
        In years, above 0.
    rate, dividend_yield : float or array
        Decimals, continuously compounded.
    call : bool or array of bool, default True
        False for a put.

    Examples
    --------
    >>> mc.analytic.implied_vol([10.450584, 1.0], spot=100, strike=100, expiry=1, rate=0.05)
    array([0.2..., nan])
    """
    if np.asarray(call).dtype != bool:
        raise InputError(f"call must be True, False or an array of them, got {brief(call)}")
    arguments = {
        "price": numbers("price", price),
        "spot": reals("spot", spot, POSITIVE),
        "strike": reals("strike", strike, POSITIVE),
        "expiry": reals("expiry", expiry, POSITIVE),
        "rate": reals("rate", rate, RATE),
        "dividend_yield": reals("dividend_yield", dividend_yield, RATE),
        "call": np.asarray(call),
    }
    try:
        prices, spots, strikes, t, r, q, calls = np.broadcast_arrays(*arguments.values())
    except ValueError:
        shapes = {name: value.shape for name, value in arguments.items() if value.ndim}
        raise InputError(f"implied_vol needs shapes that broadcast, got {shapes}") from None
    deviation = deviation_of_price(prices, spots * np.exp(-q * t), strikes * np.exp(-r * t), calls)
    return number_or_array(deviation / np.sqrt(t))
