"""Collateral follows fitted values, so an adjustment's derivatives must follow the fits."""

import numpy as np
import pytest

import mcframe as mc
from tests.exposure.induction import CREDIT, MARKET, losses, slope
from tests.support import assert_agrees, one_asset

FIXINGS, DATES, LAG = [0.5, 1.0, 1.5, 2.0], [0.35, 0.85, 1.35, 1.85], 14 / 365


@pytest.mark.parametrize(
    ("strike", "barrier", "threshold", "noise"),
    [
        (130, 0, 0, (2e-5, 2e-3, 3e-3)),
        (110, 0, 5, (5e-5, 3e-3, 8e-3)),
        (90, 85, 0, (5e-5, 4e-3, 0.01)),
        (90, 85, 5, (2e-4, 0.012, 0.02)),
    ],
)
def test_a_calls_sensitivities_agree_with_induction(strike, barrier, threshold, noise):
    def cva(grid):
        def states(times):
            return grid.call_states(strike, FIXINGS, barrier, times)

        return losses(DATES) @ grid.collateralised(states, DATES, threshold, LAG)

    call = mc.European("A", mc.Call(strike), 2.0)
    trade = mc.Barrier(call, lower=barrier, monitoring=FIXINGS) if barrier else call
    terms = mc.Collateral(threshold=threshold, margin_period=LAG)
    found = one_asset().exposure(trade, DATES, collateral=terms).sensitivities(cva=CREDIT)
    for name, most in zip(MARKET, noise, strict=True):
        assert found[name].diagnostics["method"] == "adjoint"
        assert_agrees(found[name], slope(cva, name), max_stderr=most)


def test_transfers_that_start_to_be_made_count():
    """Against a plain simulation of a Brownian value."""
    moves = np.random.default_rng(0).standard_normal((4, 2**21)).cumsum(axis=0) * 0.5**0.5

    def cva(vol):
        balance, exposures = 0.0, []
        for value in vol * moves:
            balance = np.where(np.abs(value - balance) < 8, balance, value)
            exposures.append(np.maximum(value - balance, 0).mean())
        return losses(FIXINGS) @ exposures

    pricer, forward = (
        one_asset(mc.Bachelier(10.0), rate=0.0),
        mc.European("A", mc.Forward(100), 3.0),
    )
    exposure = pricer.exposure(forward, FIXINGS, collateral=mc.Collateral(minimum_transfer=8))
    right = (cva(10.5) - cva(9.5)) / 1.0
    assert_agrees(exposure.sensitivities(cva=CREDIT)["A.vol"], right, max_stderr=0.1 * abs(right))


def test_a_knock_out_that_is_sold_has_no_cva_risk():
    sold = -1 * mc.Barrier(mc.European("A", mc.Call(90), 2.0), lower=85, monitoring=FIXINGS)
    found = one_asset().exposure(sold, DATES).sensitivities(cva=CREDIT)
    assert_agrees(found["A.vol"], 0.0, max_stderr=1e-3, slack=1e-12)


def test_a_knock_out_in_a_netted_book():
    def cva(grid):
        return losses(DATES) @ grid.netted(grid.call_states(90, FIXINGS, 95, DATES), DATES, 2.0)

    book = {
        "call": mc.Barrier(mc.European("A", mc.Call(90), 2.0), lower=95, monitoring=FIXINGS),
        "forwards": 2 * mc.European("A", mc.Forward(100), 2.0),
    }
    found = one_asset().exposure(book, DATES).sensitivities(cva=CREDIT)
    assert_agrees(found["A.vol"], slope(cva, "A.vol"), max_stderr=0.02)
