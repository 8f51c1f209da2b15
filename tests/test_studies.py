import json

import attrs
import numpy as np
import pytest

import mcframe as mc
from tests.support import BASE_CALL_VALUE, CALL, one_asset

PLAIN = one_asset(source=mc.Philox())


def test_compare_tabulates_each_set_up_s_own_result():
    pricers = {
        "plain": PLAIN,
        "strata": attrs.evolve(PLAIN, estimator=mc.Stratified(16)),
        "levels": attrs.evolve(PLAIN, discretization=mc.Euler(8), estimator=mc.Multilevel()),
    }
    table = mc.compare(pricers, CALL, paths=4096, reference=BASE_CALL_VALUE)
    assert dict(table) == {key: pricer.price(CALL, paths=4096) for key, pricer in pricers.items()}
    frame = table.to_frame()
    assert list(frame.columns) == ["value", "stderr", "paths", "seconds", "error", "efficiency"]
    assert (frame.index.name, list(frame.index)) == ("setup", list(pricers))
    first = frame.loc["plain"]
    efficiency = first["stderr"] / frame["stderr"] * np.sqrt(first["seconds"] / frame["seconds"])
    assert list(frame["efficiency"]) == pytest.approx(list(efficiency))
    assert list(frame["error"]) == pytest.approx(list(frame["value"] - BASE_CALL_VALUE))
    assert json.loads(json.dumps(table.to_dict()))["rows"] == list(pricers)


def test_the_repr_is_an_aligned_table_with_notes():
    far = mc.European("A", mc.Call(500), 1.0)
    shifted = attrs.evolve(PLAIN, estimator=mc.ImportanceSampling())
    *rows, note = repr(mc.compare({"plain": PLAIN, "shifted": shifted}, far)).splitlines()
    assert rows[0].split() == ["setup", "value", "stderr", "paths", "seconds", "efficiency"]
    assert len({len(row) for row in rows}) == 1
    assert rows[1].split()[:4] == ["plain", "0", "inf", "65,536"]
    assert note.startswith("plain: no path paid")


@pytest.mark.parametrize(("source", "order"), [(mc.Philox(), 0.5), (mc.Sobol(), 1.0)])
def test_convergence_over_paths(source, order):
    table = mc.convergence(one_asset(source=source), CALL)
    assert list(table) == [1024, 4096, 16384, 65536, 262144]
    assert table.order == pytest.approx(order, rel=0.15)
    assert repr(table).splitlines()[0].split() == ["paths", "value", "stderr", "seconds"]


@pytest.mark.parametrize("reference", [None, BASE_CALL_VALUE])
def test_convergence_over_steps(reference):
    pricer = one_asset(discretization=mc.Milstein(1, min_steps=64))
    table = mc.convergence(pricer, CALL, steps_per_year=[16, 2, 4, 8], reference=reference)
    assert table.columns["steps"] == (2, 4, 8, 16)
    assert table.order == pytest.approx(1, abs=0.1)


def test_an_order_that_noise_hides_is_not_made_up():
    table = mc.convergence(PLAIN, CALL, steps_per_year=[1, 2, 4], reference=BASE_CALL_VALUE)
    assert np.isnan(table.order)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mc.compare([PLAIN], CALL), "pricers must be a mapping"),
        (lambda: mc.compare({"a": mc.Plain()}, CALL), "instance of MonteCarloPricer"),
        (lambda: mc.compare({"a": PLAIN}, CALL, reference="10"), "reference must be a finite"),
        (lambda: mc.convergence(PLAIN, CALL, paths=1000), "paths must be a list"),
        (lambda: mc.convergence(PLAIN, CALL, paths=[64, 64]), "at least 2 different"),
        (lambda: mc.convergence(PLAIN, CALL, paths=[4, 8], steps_per_year=[1, 2]), "whole number"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(mc.InputError, match=message):
        make()
