"""Assertions that the tests of samplers share."""

import numpy as np
import pytest
from scipy import stats

import mcframe as mc

SOURCE = mc.Philox()


def assert_follows(draws, cdf):
    """Kolmogorov-Smirnov at the level of 4 standard errors, on enough draws to mean something."""
    assert len(draws) >= 2000
    assert stats.kstest(draws, cdf).pvalue > 6e-5


def assert_mean(draws, expected, *, max_stderr):
    """Each entry's mean is within 4 standard errors, and those are small."""
    stderr = np.std(draws, axis=0) / np.sqrt(len(draws))
    assert np.max(stderr) <= max_stderr
    np.testing.assert_array_less(np.abs(np.mean(draws, axis=0) - expected), 4 * stderr + 1e-11)


def products(first, second):
    """The outer product of each pair of rows."""
    return first[:, :, None] * second[:, None, :]


def refusals(*cases):
    """A test that each ``(function, message)`` raises InputError."""

    @pytest.mark.parametrize(("make", "message"), cases, ids=[message for _, message in cases])
    def test(make, message):
        with pytest.raises(mc.InputError, match=message):
            make()

    return test
