"""Which way a run goes, and that the way changes nothing."""

import _thread
import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pytest
from scipy import stats

import mcframe as mc
from mcframe.randomness.noise import SourceNoise
from tests import catalogue, desk
from tests.smiles import dax_surface
from tests.support import assert_agrees, one_asset, several_assets

MONTHLY = desk.note(36)
DAYS = tuple(k / 32 for k in range(1, 33))


@attrs.frozen
class Paying(mc.Product):
    amount: object

    def cashflows(self, path):
        yield 1.0, self.amount([path.spot("A", t) for t in DAYS])


def test_the_desk_note_is_replayed_at_its_reference_price():
    result = desk.pricer().price(desk.note())
    assert result.diagnostics["engine"] == "replay"
    assert_agrees(result, desk.PRICE[0], max_stderr=0.04, slack=2 * desk.PRICE[1])


@pytest.mark.parametrize(
    "model", ["BlackScholes", "Heston", "LocalVol", "Cev", "Merton", "Kou", "Sabr", "HullWhite"]
)
def test_built_in_models_replay_as_on_arrays(model):
    from mcframe.engine.replaying import Replay

    pricer = catalogue.pricer_for(model)
    problem = pricer._problem(catalogue.PRODUCTS["Asian"])
    noise = SourceNoise(pricer.source, pricer.transform, range(512))
    replay = Replay.of(problem.rows, 1, problem.simulation)
    np.testing.assert_allclose(replay.sample(noise), problem.on_arrays(noise), 1e-7, 1e-7)


@pytest.mark.parametrize(
    "amount",
    [
        lambda spots: np.array(spots).mean(axis=0),
        lambda spots: sum(spots, np.zeros(len(spots[0]))) / len(spots),
        lambda spots: np.where(np.max(spots, axis=0) > 0, np.sum(spots, axis=0) / 32, 0.0),
    ],
)
def test_code_as_people_write_it_is_recorded(amount):
    result = one_asset().price(Paying(amount))
    assert result.diagnostics["engine"] == "replay"
    assert_agrees(result, 100 * np.mean(np.exp(0.05 * (np.array(DAYS) - 1))), max_stderr=0.01)


def by_scipy(spots):
    return stats.gamma.cdf(spots[-1], 100)


def test_what_cannot_be_recorded_runs_on_arrays_and_names_its_line():
    result = one_asset().price(Paying(by_scipy))
    assert result.diagnostics["engine"] == "arrays"
    assert f"line {by_scipy.__code__.co_firstlineno + 1}" in result.diagnostics["not_recorded"]
    law = stats.lognorm(0.2, scale=100 * math.exp(0.03))
    assert_agrees(
        result, math.exp(-0.05) * law.expect(lambda s: stats.gamma.cdf(s, 100)), max_stderr=1e-4
    )


def test_a_recording_that_differs_from_the_arrays_is_not_used():
    result = one_asset().price(
        Paying(lambda spots: spots[-1] * (1 + (type(spots[-1]) is not np.ndarray)))
    )
    assert "other values" in result.diagnostics["not_recorded"]
    assert_agrees(result, 100, max_stderr=0.01)


@pytest.mark.parametrize("source", [mc.Sobol(), mc.Philox()])
def test_results_have_the_same_bits_for_any_workers(source):
    def run(**options):
        pricer = desk.pricer(source=source, **options)
        greeks = pricer.greeks(MONTHLY, paths=2**15, inputs=["A"])
        return pricer.price(MONTHLY, paths=2**17), dict(greeks.sensitivities)

    with ThreadPoolExecutor(2) as pool:
        assert run(workers=1) == run(workers=3) == run(executor=pool)


@pytest.mark.parametrize("job", ["price", "greeks", "scenarios"])
def test_ctrl_c_stops_a_long_run_with_what_it_has(job):
    pricer, sent = desk.pricer(workers=2), []

    def interrupt(_):
        if not sent:
            sent.append(time.perf_counter())
            threading.Timer(0.05, _thread.interrupt_main).start()

    more = [{"fall": {"A.spot": -5}}] * (job == "scenarios")
    with pytest.raises(mc.Interrupted) as caught:
        getattr(pricer, job)(MONTHLY, *more, paths=2**28, progress=interrupt)
    partial = caught.value.result
    price = partial if job == "price" else partial.price if job == "greeks" else partial.base
    assert 0 < price.paths < 2**24
    assert 90 < price.value < 100


def test_a_books_assets_step_on_their_own_grids_with_the_right_joint_law():
    pricer = several_assets([100, 100, 100], [0.2, 0.3, 0.25], 0.7)
    book = {
        "daily": mc.Asian("A", mc.Call(100), np.arange(1, 129) / 128),
        "A for B": mc.European(mc.Spread("A", "B"), mc.Call(0), 0.7),
        "B for C": mc.European(mc.Spread("B", "C"), mc.Call(0), 1.0),
    }
    found = pricer.price_many(book, paths=2**17)
    assert found.total.diagnostics["steps_by_asset"] == {"A": 129, "B": 2, "C": 1}
    for name, a, b, t in ("A for B", 0.2, 0.3, 0.7), ("B for C", 0.3, 0.25, 1.0):
        margrabe = 100 * (2 * stats.norm.cdf(math.sqrt((a * a + b * b - 1.4 * a * b) * t) / 2) - 1)
        assert_agrees(found[name], margrabe, max_stderr=0.03)


def test_under_heston_only_what_reaches_the_branch_is_bumped():
    greeks = desk.pricer("Heston").greeks(
        desk.note(12), paths=2**11, inputs=["A.spot", "A.kappa", "rate"]
    )
    methods = {name: x.diagnostics["method"] for name, x in greeks.sensitivities.items()}
    assert methods == {"A.spot": "adjoint", "A.kappa": "bump", "rate": "adjoint"}


@pytest.mark.filterwarnings("ignore::mcframe.InputWarning")
def test_the_note_and_its_greeks_from_the_dax_surface():
    surface = dax_surface()
    name, spot = surface.asset, surface.market.assets[surface.asset].spot
    note = mc.Autocallable(
        name, [0.5, 1.0, 1.5], initial=spot, coupon=0.05, coupon_barrier=0.7, knock_in=0.6,
        knock_in_monitoring=np.arange(1, 379) / 252, notional=100,
    )  # fmt: skip
    pricer = mc.MonteCarloPricer(surface.market, {name: mc.LocalVol(surface)})
    greeks = pricer.greeks(note, paths=2**15, inputs=[f"{name}.spot", f"{name}.vega"])
    moves = {
        (x, sign): {f"{name}.{x}": sign * size}
        for x, size in (("spot", 0.02 * spot), ("vega", 0.01))
        for sign in (1, -1)
    }
    changes = attrs.evolve(pricer, source=mc.Sobol(1)).scenarios(note, moves).changes
    assert greeks.method == "adjoint"
    for x, size, greek in ("spot", 0.02 * spot, greeks.delta), ("vega", 0.01, greeks.vega):
        up, down = changes[x, 1], changes[x, -1]
        expected, error = (
            (up.value - down.value) / (2 * size),
            (up.stderr + down.stderr) / (2 * size),
        )
        assert_agrees(greek[name], expected, max_stderr=0.05 * abs(expected), slack=3 * error)
