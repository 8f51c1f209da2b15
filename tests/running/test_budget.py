import itertools

import pytest

import mcframe as mc
from mcframe.running import budget
from tests.support import BASE_CALL_VALUE, CALL, assert_agrees, one_asset


def test_sobol_rounds_paths_up_and_philox_does_not():
    assert one_asset().price(CALL, paths=1e5).paths == 131_072
    assert one_asset(source=mc.Philox()).price(CALL, paths=100_001).paths == 100_001


@pytest.mark.parametrize(
    ("source", "tolerance", "most"), [(mc.Philox(), 0.02, 7e5), (mc.Sobol(), 2e-4, 2**20)]
)
def test_a_tolerance_is_met_without_waste(source, tolerance, most):
    result = one_asset(source=source).price(CALL, tolerance=tolerance)
    assert_agrees(result, BASE_CALL_VALUE, max_stderr=tolerance)
    assert result.paths <= most


def test_a_tolerance_that_is_not_reached_says_so(monkeypatch):
    monkeypatch.setattr(budget, "PATH_CAP", 2**17)
    for limits, paths in (({}, 2**17), ({"paths": 4096}, 4096)):
        with pytest.warns(mc.AccuracyWarning, match="not reached"):
            result = one_asset().price(CALL, tolerance=1e-12, **limits)
        assert result.paths == paths
        assert "not reached" in repr(result)


def test_no_paying_path_does_not_pass_for_convergence():
    with pytest.warns(mc.AccuracyWarning):
        result = one_asset().price(mc.European("A", mc.CashDigital(1000), 1.0), tolerance=0.01)
    assert result.diagnostics["no_path_paid"]


@pytest.mark.parametrize(("source", "least"), [(mc.Philox(), 0.9), (mc.Sobol(), 0.5)])
def test_a_time_limit_is_used_but_not_passed(monkeypatch, source, least):
    # A clock that runs at one second per 100,000 paths.
    done = [0]
    monkeypatch.setattr(budget.Budget, "seconds", property(lambda self: done[-1] / 1e5))
    result = one_asset(source=source).price(
        CALL, max_seconds=3, progress=lambda r: done.append(r.paths)
    )
    assert least * 3 <= result.seconds <= 3


def test_progress_shows_the_running_result(capsys):
    seen = []
    final = one_asset().price(CALL, paths=2**17, progress=seen.append)
    assert all(a.paths < b.paths for a, b in itertools.pairwise(seen))
    assert (len(seen), seen[-1]) == (4, final)
    one_asset().price(CALL, progress=True)
    assert "10.45" in capsys.readouterr().err


@pytest.mark.parametrize(
    "limits",
    [
        {"paths": 0},
        {"paths": 10.5},
        {"paths": 10**12},
        {"tolerance": 0},
        {"max_seconds": -1},
        {"progress": "yes"},
    ],
    ids=str,
)
def test_bad_limits_are_refused(limits):
    with pytest.raises(mc.InputError, match=f"{next(iter(limits))} must be"):
        one_asset().price(CALL, **limits)
