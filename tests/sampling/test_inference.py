import attrs
import numpy as np
import pytest
from scipy import special, stats

import mcframe as mc
from mcframe import sampling as s
from tests.sampling.support import SOURCE, assert_mean, refusals
from tests.support import assert_agrees


def log_normal(x):
    return -0.5 * (x**2).sum(axis=1)


def log_gamma(x):
    return np.where(x > 0, 2 * np.log(x) - x, -np.inf)[:, 0]


class Scaling(s.Proposal):
    def propose(self, x, u):
        return x * np.exp(3 * u - 1.5)

    def log_density(self, y, x):
        return -np.log(y).sum(axis=1)


WALK = s.MetropolisHastings(log_normal, s.RandomWalk(2.4))


@pytest.mark.parametrize(
    "proposal", [s.RandomWalk(3.0), s.Independence([stats.expon(scale=4)]), Scaling()]
)
def test_metropolis_hastings_finds_a_gammas_moments(proposal):
    chains = s.MetropolisHastings(log_gamma, proposal).run(np.ones((200, 1)), 600, SOURCE)
    assert_agrees(chains.estimate(), 3.0, max_stderr=0.02)
    assert_agrees(chains.estimate(lambda x: x[:, 0] ** 2), 12.0, max_stderr=0.15)
    assert chains.r_hat < 1.02


def test_random_walk_acceptance_rate_and_thinning():
    start = np.linspace(-9, 9, 200)[:, None]
    chains = WALK.run(start, 1000, SOURCE, burn_in=100)
    assert chains.acceptance_rate == pytest.approx(2 / np.pi * np.arctan(2 / 2.4), abs=0.005)
    thinned = WALK.run(start, 250, SOURCE, burn_in=100, thin=4)
    np.testing.assert_array_equal(thinned.draws, chains.draws[:, 3::4])
    assert thinned.acceptance_rate == chains.acceptance_rate


def test_random_walk_with_a_covariance_matrix():
    covariance = np.array([[4, 1.9], [1.9, 1]])
    target = stats.multivariate_normal([1, 2], covariance)
    sampler = s.MetropolisHastings(target.logpdf, s.RandomWalk(2.9 * covariance))
    chains = sampler.run(np.zeros((200, 2)), 600, SOURCE)
    assert_agrees(chains.estimate(1), 2.0, max_stderr=0.01)
    assert_agrees(chains.estimate(lambda x: x.prod(axis=1)), 3.9, max_stderr=0.06)


@pytest.mark.parametrize(("b", "expected"), [(2, 1.5), (4, 5 / 7)])
def test_gibbs_on_the_beta_binomial_pair(b, expected):
    sampler = s.Gibbs(
        [
            lambda x, u: (special.bdtr(np.arange(5), 5, x[:, 1:]) < u[:, None]).sum(axis=1),
            lambda x, u: special.betaincinv(x[:, 0] + 2, 5 + b - x[:, 0], u),
        ]
    )
    chains = sampler.run(np.full((100, 2), 0.5), 600, SOURCE, burn_in=50)
    # Y is Beta(2, b), and E[XY] = 5 E[Y^2].
    assert_agrees(chains.estimate(lambda x: x[:, 0] * x[:, 1]), expected, max_stderr=0.02)
    assert chains.acceptance_rate == 1


@pytest.mark.parametrize("phi", [-0.5, 0.0, 0.9])
def test_effective_sample_size_of_an_autoregression(phi):
    chains = s.Chains(s.Varma(ar=[phi], covariance=1).sample(4000, 50, SOURCE))
    assert chains.effective_sample_size == pytest.approx(200_000 * (1 - phi) / (1 + phi), rel=0.1)


def test_errors_allow_for_autocorrelation():
    slow = s.MetropolisHastings(log_normal, s.RandomWalk(0.8))
    groups = slow.run(np.zeros((1600, 1)), 1500, SOURCE, burn_in=100).draws.reshape(400, 4, -1)
    intervals = [s.Chains(group).estimate().confidence_interval() for group in groups]
    share = np.mean([low < 0 < high for low, high in intervals])
    assert share == pytest.approx(0.95, abs=4 * (0.95 * 0.05 / 400) ** 0.5)


def test_chains_that_disagree_or_never_move_are_reported():
    def two_peaks(x):
        return log_normal(np.abs(x) - 20)

    chains = s.MetropolisHastings(two_peaks, s.RandomWalk(1)).run([[-20], [20]], 200, SOURCE)
    with pytest.warns(mc.AccuracyWarning, match="R-hat"):
        assert chains.estimate().stderr > 5
    assert s.Chains(np.ones((2, 50))).estimate().stderr == np.inf


PHI, NOISE = 0.8, 0.7
LINEAR = s.ParticleFilter(
    lambda z: z / 0.6, lambda t, x, z: PHI * x + z, lambda t, x, y: log_gauss(y - x, NOISE**2)
)


def log_gauss(gap, variance):
    return -0.5 * (gap**2 / variance + np.log(2 * np.pi * variance))


def best_proposal(t, x, z, y):
    variance = NOISE**2 / (1 + NOISE**2)
    moved = variance * (PHI * x + y / NOISE**2) + variance**0.5 * z
    return moved, log_gauss(moved - PHI * x, 1) - log_gauss(variance**0.5 * z, variance)


def look_ahead(t, x, y):
    return log_gauss(y - PHI * x, 1 + NOISE**2)


def kalman(model, series):
    mean, covariance = model.stationary().mean, model.stationary().covariance
    a, h, rows, total = model.transition, model.observation, [], 0.0
    for y in series:
        if not np.isnan(y).all():
            spread = h @ covariance @ h.T + model.observation_covariance
            total += stats.multivariate_normal(h @ mean, spread).logpdf(y)
            gain = covariance @ h.T @ np.linalg.inv(spread)
            mean, covariance = mean + gain @ (y - h @ mean), covariance - gain @ h @ covariance
        rows.append([mean, np.diag(covariance)])
        mean, covariance = a @ mean, a @ covariance @ a.T + model.covariance
    return np.array(rows), total


def assert_matches_kalman(particle_filter, model, steps, particles=4000):
    series = model.sample(steps, 1, mc.Philox(1))[1][0]
    series[2] = np.nan
    moments, total = kalman(model, series)
    runs = [particle_filter.run(series, particles, mc.Philox(seed)) for seed in range(40)]
    found = np.array([[run.mean[[2, -1]], run.variance[[2, -1]]] for run in runs])
    expected = moments[[2, -1]].swapaxes(0, 1).reshape(found.shape[1:])
    assert_mean(found, expected, max_stderr=0.015)
    assert_mean(np.exp([run.log_likelihood - total for run in runs]), 1, max_stderr=0.03)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"resample_below": 0},
        {"resample_below": 1, "scheme": "multinomial"},
        {"scheme": "stratified", "proposal": best_proposal},
        {"look_ahead": look_ahead},
        {"look_ahead": look_ahead, "proposal": best_proposal, "resample_below": 1},
        {"regularise": True},
    ],
    ids=lambda options: " ".join(options),
)
def test_filters_match_the_kalman_filter(options):
    model = s.StateSpace(PHI, 1, observation_covariance=NOISE**2)
    # Without resampling the weights spread quickly, so it takes more particles over fewer steps.
    size = (4, 20_000) if options.get("resample_below") == 0 else (12, 4000)
    assert_matches_kalman(attrs.evolve(LINEAR, **options), model, *size)


def test_a_regularised_filter_of_a_vector():
    a = np.array([[0.7, 0.4], [-0.3, 0.5]])
    model = s.StateSpace(a, np.eye(2), observation=[[1, 1]], observation_covariance=1)
    root = np.linalg.cholesky(model.stationary().covariance)
    vector = s.ParticleFilter(
        lambda z: z @ root.T,
        lambda t, x, z: x @ a.T + z,
        lambda t, x, y: log_gauss(y - x.sum(axis=1), 1),
        factors=2,
        regularise=True,
    )
    assert_matches_kalman(vector, model, 8)


@pytest.mark.filterwarnings("ignore:the filter collapsed")  # The cloud can take the wrong sign.
def test_resampling_beats_none_on_the_nonlinear_growth_model():
    def move(t, x, z):
        return x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * t) + z

    model = s.ParticleFilter(lambda z: z, move, lambda t, x, y: log_gauss(y - x**2 / 20, 10))
    errors = []
    for seed in range(8):
        z = mc.Philox(100 + seed).quantiles(range(100), range(2))
        x = z[0].copy()
        for t in range(1, 100):
            x[t] = move(t, x[t - 1], z[0, t])
        series = x**2 / 20 + 10**0.5 * z[1]
        runs = [attrs.evolve(model, resample_below=b).run(series, 1000, SOURCE) for b in (0.5, 0)]
        errors.append([np.sqrt(np.mean((run.mean - x) ** 2)) for run in runs])
        assert runs[1].effective_sample_size[-1] < 10 < runs[0].effective_sample_size[-1]
    with_resampling, without = np.mean(errors, axis=0)
    assert with_resampling < 0.8 * without


def test_an_outlier_does_not_underflow_and_an_impossible_one_is_reported():
    with pytest.warns(mc.AccuracyWarning, match="collapsed .* observation 1"):
        run = LINEAR.run([0.0, 1e4, 0.0], 100, SOURCE)
    assert np.isfinite([*run.mean, run.log_likelihood]).all()
    assert np.exp(run.log_weights).sum() == pytest.approx(1)
    bounded = attrs.evolve(LINEAR, log_likelihood=lambda t, x, y: np.where(x > y, 0, -np.inf))
    with pytest.raises(mc.SimulationError, match="all weights are zero at observation 1"):
        bounded.run([0.0, 99.0], 100, SOURCE)


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "multinomial"])
def test_resampling_is_unbiased(scheme):
    weights = np.array([0.05, 0.5, 0.3, 0.15])
    picks = [s.resample(np.log(weights) - 900, mc.Philox(k), scheme=scheme) for k in range(1000)]
    counts = np.array([np.bincount(x, minlength=4) for x in picks])
    assert_mean(counts, 4 * weights, max_stderr=0.04)
    assert scheme != "systematic" or np.abs(counts - 4 * weights).max() < 1


@pytest.mark.parametrize("law", [stats.norm(), stats.lognorm(1)], ids=["normal", "lognormal"])
def test_tail_intervals_cover(law):
    threshold = law.ppf(0.99)
    truths = threshold, law.expect(lambda x: x, lb=threshold) / 0.01
    samples = s.Inversion(law).sample(500 * 10_000, SOURCE).reshape(500, -1)
    for measure, truth in zip((s.quantile, s.expected_shortfall), truths, strict=True):
        estimates = [measure(losses, 0.99) for losses in samples]
        share = np.mean([x.interval[0] <= truth <= x.interval[1] for x in estimates])
        assert share == pytest.approx(0.95, abs=4 * (0.95 * 0.05 / 500) ** 0.5)
        spread = np.std([x.value for x in estimates])
        assert np.mean([x.stderr for x in estimates]) == pytest.approx(spread, rel=0.15)


def test_tail_measures_of_small_and_lumpy_samples():
    losses = np.arange(1.0, 101.0)
    assert s.quantile(losses, 0.07).value == 7
    assert s.quantile(losses, 0.999).interval[1] == np.inf
    assert s.expected_shortfall(losses, 0.6).value == pytest.approx(80.5)
    assert s.expected_shortfall([0] * 980 + [100] * 20, 0.95).value == pytest.approx(40)
    assert s.expected_shortfall(np.zeros(1000), 0.9).stderr == np.inf
    with pytest.warns(mc.AccuracyWarning, match="only 1 of 100"):
        s.expected_shortfall(losses, 0.99)


test_bad_input = refusals(
    (lambda: WALK.run([0.0], 9, SOURCE), r"shape \(chains, dimension\)"),
    (lambda: WALK.run([[0.0]], 9, mc.Sobol()), "low-discrepancy"),
    (lambda: s.MetropolisHastings(log_gamma, Scaling()).run([[-1]], 9, SOURCE), "finite"),
    (lambda: s.MetropolisHastings(np.sum, Scaling()).run([[1], [2]], 9, SOURCE), "shape"),
    (
        lambda: attrs.evolve(WALK, log_density=lambda x: np.log(x[:, 0])).run([[1]], 99, SOURCE),
        "NaN",
    ),
    (lambda: attrs.evolve(WALK, proposal=s.RandomWalk([1, 2])).run([[0]], 9, SOURCE), "scale"),
    (lambda: s.RandomWalk(0), "> 0"),
    (lambda: s.Gibbs([lambda x, u: u]).run([[0, 0]], 9, SOURCE), "start must have shape"),
    (lambda: s.resample([-np.inf] * 3, SOURCE), "must not all be zero"),
    (lambda: attrs.evolve(LINEAR, regularise=True, resample_below=0), "resample_below"),
    (lambda: LINEAR.run([], 9, SOURCE), "non-empty"),
    (lambda: s.quantile([1, 2], 99), "level"),
    (lambda: s.expected_shortfall([1, np.nan], 0.5), "finite"),
)
