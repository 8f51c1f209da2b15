import numpy as np
import pytest
from scipy import linalg, stats

import mcframe as mc
from mcframe import sampling as s
from tests.sampling.support import SOURCE, assert_follows, assert_mean, products, refusals

RATINGS = np.array([[0.9, 0.08, 0.02], [0.1, 0.8, 0.1], [0.0, 0.0, 1.0]])
SQUARE_LAW = [
    s.NonHomogeneousPoisson(np.square),
    s.NonHomogeneousPoisson(np.square, inverse=np.sqrt),
    s.ThinnedPoisson(lambda t: 2 * t, 4.0),
]


def assert_counts(counts, law):
    values = np.arange(law.ppf(0.99))
    assert_mean(counts[:, None] <= values, law.cdf(values), max_stderr=0.003)


@pytest.mark.parametrize("source", [SOURCE, mc.Sobol()], ids=repr)
def test_poisson_counts_waits_and_independent_increments(source):
    events = s.Poisson(4.0).sample(5.0, 2**15, source)
    early = events.counts(until=0.5)
    assert_counts(early, stats.poisson(2))
    assert_mean((early - 2) * (events.counts() - early - 18), 0, max_stderr=0.05)
    starts = np.cumsum(events.counts()) - events.counts()
    assert_follows(events.times[starts + 1] - events.times[starts], stats.expon(scale=0.25).cdf)
    np.testing.assert_array_equal(events.counts(), s.Poisson(4.0).counts(5.0, 2**15, source))
    short = s.Poisson(4.0).sample(5.0, 3, source).times
    np.testing.assert_array_equal(short, events.times[: short.size])


def test_a_gamma_rate_gives_negative_binomial_counts():
    counts = s.Poisson(stats.gamma(3, scale=2)).counts(1.5, 30_000, SOURCE)
    assert_counts(counts, stats.nbinom(3, 0.25))


@pytest.mark.parametrize("process", SQUARE_LAW)
def test_a_varying_rate(process):
    events = process.sample(2.0, 30_000, SOURCE)
    assert_counts(events.counts(), stats.poisson(4))
    assert_counts(events.counts(until=1.0), stats.poisson(1))
    assert_follows(events.times, lambda t: t**2 / 4)
    assert np.all(np.diff(events.times)[np.diff(events.paths) == 0] >= 0)


@pytest.mark.parametrize("source", [SOURCE, mc.Sobol()], ids=repr)
def test_compound_poisson_has_the_poisson_gamma_law(source):
    process, n = s.CompoundPoisson(1.5, stats.expon(scale=2)), np.arange(1, 60)[:, None]
    totals, x = process.totals(2.0, 2**15, source), np.array([0, 1, 5, 20])
    cdf = np.exp(-3) + (stats.poisson.pmf(n, 3) * stats.gamma.cdf(x, n, scale=2)).sum(axis=0)
    assert_mean(totals[:, None] <= x, cdf, max_stderr=0.003)
    events = process.sample(2.0, 2**15, source)
    np.testing.assert_array_equal(events.totals(), totals)
    assert_mean(events.totals(until=1.0), 3.0, max_stderr=0.02)


@pytest.mark.parametrize(
    "process",
    [s.Poisson(0), s.ThinnedPoisson(np.zeros_like, 0), s.NonHomogeneousPoisson(np.zeros_like)],
)
def test_no_events(process):
    events = s.CompoundPoisson(process, stats.norm()).sample(1.0, 3, SOURCE)
    assert events.totals().tolist() == events.counts().tolist() == [0, 0, 0]


def test_brownian_bridge_through_several_pins():
    times, pins = [0, 0.3, 0.6, 1, 1.5, 3], {0: 1.0, 1: 3.0, 2: -1.0}
    paths = s.brownian_bridge(times, pins, 50_000, SOURCE, vol=2)
    covariance = linalg.block_diag(0, [[0.21, 0.12], [0.12, 0.24]], 0, 0.25, 1.0)
    gaps = paths - [1, 1.6, 2.2, 3, 1, -1]
    assert_mean(gaps, 0, max_stderr=0.01)
    assert_mean(products(gaps, gaps), 4 * covariance, max_stderr=0.03)
    assert s.brownian_bridge([0.1 + 0.2], {0.3: 7}, 1, SOURCE).item() == 7
    assert s.brownian_bridge([0], {}, 1, SOURCE).item() == 0


def test_diffusion_bridge_of_an_autoregression():
    # Euler's scheme for a linear drift is a Gaussian vector, which can be conditioned exactly.
    steps, decay = np.arange(1, 31), 1 - 1.5 / 20
    loadings = np.tril(decay ** np.subtract.outer(steps, steps).astype(float)) * 0.8 / 20**0.5
    law = s.MultivariateNormal(decay**steps, loadings @ loadings.T).conditional({19: 0.9})
    paths = s.diffusion_bridge(
        lambda t, x: -1.5 * x, lambda t, x: 0.8, [0.25, 0.5, 1, 1.5], {0: 1, 1: 0.9}, 20_000,
        SOURCE, steps_per_year=20,
    )  # fmt: skip
    assert np.all(paths[:, 2] == 0.9)
    for column, k in ((0, 4), (1, 9), (3, 28)):
        assert_follows(paths[:, column], stats.norm(law.mean[k], law.covariance[k, k] ** 0.5).cdf)


def test_diffusion_bridge_of_a_lognormal_price():
    paths = s.diffusion_bridge(
        lambda t, x: 0.1 * x, lambda t, x: 0.3 * x, [0.5], {0: 100, 1: 150}, 5000, SOURCE
    )
    assert_follows(np.log(paths[:, 0]), stats.norm(np.log(100 * 150) / 2, 0.15).cdf)


def test_diffusion_bridge_reports_trouble():
    terms = [0.5], {0: 5, 1: 5}, 200, SOURCE
    with pytest.warns(mc.AccuracyWarning, match="raise iterations"):
        s.diffusion_bridge(lambda t, x: -30 * x, lambda t, x: 1.0, *terms)
    with pytest.raises(mc.SimulationError, match="no valid path"):
        s.diffusion_bridge(lambda t, x: 0.0, lambda t, x: 0.0, *terms)


def test_coupled_chains_keep_their_own_laws_and_move_together():
    other = RATINGS[::-1, ::-1]
    chains = s.MarkovChains([RATINGS, other], s.ClaytonCopula(2))
    states = chains.sample([0, 1], 4, 50_000, SOURCE)
    expected = [np.linalg.matrix_power(RATINGS, 4)[0], np.linalg.matrix_power(other, 4)[1]]
    assert_mean(states[:, 4, :, None] == np.arange(3), expected, max_stderr=0.003)
    both_lowest = (states[:, 1] == 0).all(axis=1)
    assert_mean(both_lowest, (0.9**-2 + 0.1**-2 - 1) ** -0.5, max_stderr=0.002)
    assert np.all(states[:, 4, 0][states[:, 1, 0] == 2] == 2)
    free = s.MarkovChains(RATINGS).sample([1, 1], 1, 50_000, SOURCE)
    assert_mean((free[:, 1] == 2).all(axis=1), 0.01, max_stderr=0.001)


def test_state_space_starts_stationary():
    a, q = np.array([[0.7, 0.4], [-0.3, 0.5]]), np.array([[1.0, 0.3], [0.3, 0.5]])
    h, mean = np.array([[1.0, -2.0]]), np.linalg.solve(np.eye(2) - a, [1, 2])
    model = s.StateSpace(a, q, intercept=[1, 2], observation=h, observation_covariance=0.25)
    covariance = linalg.solve_discrete_lyapunov(a, q)
    np.testing.assert_allclose(model.stationary().covariance, covariance)
    states, seen = model.sample(4, 50_000, SOURCE)
    x = states - mean
    for t in (0, 3):
        assert_mean(products(x[:, t], x[:, t]), covariance, max_stderr=0.02)
        assert_follows((seen[:, t] - states[:, t] @ h.T)[:, 0], stats.norm(0, 0.5).cdf)
    assert_mean(products(x[:, 1], x[:, 0]), a @ covariance, max_stderr=0.02)


def test_a_random_walk_needs_a_start():
    states, seen = s.StateSpace(1, 4, start=s.MultivariateNormal(3, 0)).sample(5, 9999, SOURCE)
    assert_follows(states[:, 4, 0], stats.norm(3, 4).cdf)
    np.testing.assert_array_equal(states, seen)


def test_arma_autocovariance():
    y = s.Varma(ar=[0.8], ma=[0.4], covariance=1, mean=5).sample(3, 100_000, SOURCE)[..., 0] - 5
    first = (1 + 0.32) * 1.2 / 0.36
    assert_mean(y * y[:, :1], [(1 + 0.64 + 0.16) / 0.36, first, 0.8 * first], max_stderr=0.03)
    assert_follows(s.Varma(covariance=4).sample(1, 5000, SOURCE).ravel(), stats.norm(0, 2).cdf)


def test_varma_matches_its_moving_average_expansion():
    ar = np.array([[[0.5, 0.2], [-0.1, 0.3]], [[0.1, 0.0], [0.2, -0.2]]])
    ma = np.array([[[0.4, -0.3], [0.0, 0.6]], [[0.0, 0.2], [0.1, 0.0]]])
    shocks, psi = np.array([[1.0, 0.5], [0.5, 2.0]]), [np.zeros((2, 2)), np.eye(2)]
    for k in range(100):
        psi.append(ar[0] @ psi[-1] + ar[1] @ psi[-2] + (ma[k] if k < 2 else 0))
    y = s.Varma(ar=ar, ma=ma, covariance=shocks).sample(3, 100_000, SOURCE)
    for lag in range(3):
        expected = sum(b @ shocks @ a.T for a, b in zip(psi, psi[lag:], strict=False))
        assert_mean(products(y[:, lag], y[:, 0]), expected, max_stderr=0.02)


test_bad_input = refusals(
    (lambda: s.Poisson(-1), "Poisson.rate"),
    (lambda: s.Poisson(stats.norm()).counts(1, 99, SOURCE), "draws of Poisson.rate"),
    (lambda: s.Poisson(1).sample(0, 9, SOURCE), "horizon"),
    (lambda: s.Poisson(1e6).sample(1, 1000, SOURCE), "fewer paths"),
    (lambda: SQUARE_LAW[2].sample(3, 9, SOURCE), "bound 4, got 6 at time 3"),
    (lambda: s.NonHomogeneousPoisson(np.exp).sample(1, 9, SOURCE), "start at 0"),
    (lambda: s.NonHomogeneousPoisson(np.sin).counts(3, 9, SOURCE), "never decrease"),
    (lambda: s.NonHomogeneousPoisson(np.square, inverse=np.cbrt).sample(3, 9, SOURCE), "undo"),
    (lambda: s.brownian_bridge([1, 0.5], {}, 9, SOURCE), "increasing"),
    (lambda: s.brownian_bridge([1], {-1: 0}, 9, SOURCE), "key of pins"),
    (lambda: s.MarkovChains([[1, 0], [0.5, 0.4]]), "row 1 of .* must sum to 1, got 0.9"),
    (lambda: s.MarkovChains([[0.5, 0.5]]), "shape"),
    (lambda: s.MarkovChains(RATINGS).sample([3], 1, 9, SOURCE), "<= 2"),
    (lambda: s.MarkovChains(RATINGS, s.FrankCopula(1)).sample([0], 1, 9, SOURCE), "2 dimensions"),
    (lambda: s.StateSpace(1.0, 1.0), "no stationary law.*start="),
    (lambda: s.StateSpace(np.eye(2) / 2, 1.0), "covariance must have shape"),
    (lambda: s.Varma(ar=[0.5, 0.5], covariance=1), "Varma.ar has no stationary law"),
    (lambda: s.Varma(ma=[0.5], covariance=np.eye(2)), r"Varma.ma\[0\] must have shape"),
)
