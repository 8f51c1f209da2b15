import os
import pickle
import signal

import attrs
import pytest

import mcframe as mc
from tests.support import BASE_CALL_VALUE, CALL, assert_agrees, one_asset

BERMUDAN = mc.Bermudan("A", mc.Put(100), [0.5, 1.0])


@pytest.mark.parametrize("source", [mc.Sobol(), mc.Philox()])
@pytest.mark.parametrize("estimator", [mc.Plain(), mc.ControlVariates(inner=mc.Antithetic())])
def test_an_extended_run_is_the_longer_run(source, estimator):
    pricer = one_asset(source=source, estimator=estimator)
    assert pricer.price(BERMUDAN).extend(paths=2**18) == pricer.price(BERMUDAN, paths=2**18)
    book = {"a": CALL, "b": BERMUDAN}
    assert dict(pricer.price_many(book).extend()) == dict(pricer.price_many(book, paths=2**17))


def test_extending_redoes_no_path():
    sizes = []
    counted = mc.European("A", lambda s: sizes.append(len(s)) or s, 1.0)
    first = one_asset(source=mc.Philox()).price(counted, paths=1000)
    sizes.clear()
    assert first.extend(paths=2500).paths == 2500
    assert sizes == [1500]


@pytest.mark.parametrize("source", [mc.Sobol(), mc.Philox()])
def test_extending_to_a_tolerance_or_a_time(source):
    first = one_asset(source=source).price(CALL, breakdown=True)
    assert first.extend(tolerance=1.0) == first
    tighter = first.extend(tolerance=first.stderr / 2)
    assert_agrees(tighter, BASE_CALL_VALUE, max_stderr=first.stderr / 2)
    assert tighter.breakdown[1.0].paths == tighter.paths
    assert first.extend(max_seconds=1e-9).paths > first.paths


def test_what_cannot_be_extended_says_so():
    result = one_asset().price(CALL)
    with pytest.raises(mc.InputError, match="must be above the 65,536"):
        result.extend(paths=1000)
    levels = one_asset(discretization=mc.Euler(2), estimator=mc.Multilevel()).price(
        CALL, tolerance=0.5
    )
    for other in (pickle.loads(pickle.dumps(result)), levels):
        with pytest.raises(mc.InputError, match="can be extended"):
            other.extend()


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_keeps_the_partial_result_and_it_can_be_carried_on(workers):
    def press(running):
        if running.paths == 3 * 2**15:
            signal.raise_signal(signal.SIGINT)

    pricer = one_asset(workers=workers)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            pricer.price(CALL, paths=2**30, progress=press)
    finally:
        signal.signal(signal.SIGINT, previous)
    partial = caught.value.result
    assert (partial.paths, partial.notes) == (3 * 2**15, ("interrupted",))
    assert_agrees(partial, BASE_CALL_VALUE, max_stderr=0.002)
    assert partial.extend(paths=2**18) == attrs.evolve(pricer, workers=1).price(CALL, paths=2**18)
