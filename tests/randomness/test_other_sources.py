"""The recursive generators and the sequences other than Sobol's."""

import itertools
import pickle

import attrs
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.stats import qmc

import mcframe as mc
from mcframe import randomness as r
from mcframe.randomness import digits, recurrence
from tests.support import BASE_CALL_VALUE, CALL, assert_agrees, coverage, one_asset, several_assets

KNUTH = {"multiplier": 6364136223846793005, "increment": 1442695040888963407, "modulus": 2**64}
STREAMS = [
    r.Congruential(),
    r.Congruential(**KNUTH),
    r.ShuffledCongruential(),
    r.CombinedCongruential(),
    r.Mrg32k3a(),
]
SEQUENCES = [r.Halton, r.Faure, r.Niederreiter, r.Hammersley, r.Lattice]
SCRAMBLED = [kind() for kind in SEQUENCES]
PLAIN = [kind(scramble=False) for kind in SEQUENCES]
SPREAD_CALL = mc.European(mc.Spread("A", "B"), mc.Call(5), 1.0)


def each(sources):
    return pytest.mark.parametrize("source", sources, ids=lambda source: repr(source)[:45])


def spread_call(source, **options):
    pricer = several_assets([100, 100], [0.2, 0.2], 0.5, source=source, **options)
    return pricer.price(SPREAD_CALL, paths=2**16)


def test_published_congruential_values():
    first_five = [16807, 282475249, 1622650073, 984943658, 1144108930]
    assert r.Congruential(1).integers(5).tolist() == first_five
    assert r.Congruential(123456).integers(3).tolist() == [2074924992, 277396911, 22885540]
    assert r.Congruential(1).integers(1, skip=9999) == 1043618065  # Park and Miller (1988).
    assert r.Congruential(1, multiplier=48271).integers(1, skip=9999) == 399268537  # C++11.
    np.testing.assert_array_equal(
        r.Congruential(1).uniforms(range(1), range(5))[:, 0], np.array(first_five) / (2**31 - 1)
    )
    small = r.Congruential(1, multiplier=3, modulus=11)
    assert (small.integers(6).tolist(), small.period) == ([3, 9, 5, 4, 1, 3], 5)
    assert r.Congruential().period == 2**31 - 2
    assert r.Congruential(**KNUTH).period == 2**64


@given(st.integers(3, 400), st.integers(0, 399), st.integers(0, 399), st.integers(0, 399))
def test_period_and_skip_ahead_match_a_loop(modulus, pick, increment, seed):
    multipliers = [a for a in range(2, modulus) if np.gcd(a, modulus) == 1]
    a, c, x = multipliers[pick % len(multipliers)], increment % modulus, 1 + seed % (modulus - 1)
    source = r.Congruential(x, multiplier=a, increment=c, modulus=modulus)
    stream = [x] + [x := (a * x + c) % modulus for _ in range(modulus + 20)]
    assert source.period == stream.index(stream[0], 1)
    assert source.integers(9, skip=7).tolist() == stream[8:17]


def test_a_64_bit_generator_matches_a_loop():
    x = 5
    stream = [x := (KNUTH["multiplier"] * x + KNUTH["increment"]) % 2**64 for _ in range(50)]
    assert r.Congruential(5, **KNUTH).integers(50).tolist() == stream


def test_shuffle_matches_a_loop():
    stream = iter(r.Congruential(7).integers(200, skip=3 * 1021) / (2**31 - 1))
    table, last, expected = list(itertools.islice(stream, 32)), next(stream), []
    for _ in range(64):
        slot = int(32 * last)
        last, table[slot] = table[slot], next(stream)
        expected.append(last)
    assert r.ShuffledCongruential(7).uniforms(range(3, 4), range(64))[:, 0].tolist() == expected


def test_mrg32k3a_matches_its_recurrence_and_its_published_streams():
    m1, m2, x, y, expected = 2**32 - 209, 2**32 - 22853, [12345] * 3, [12345] * 3, []
    for _ in range(300):
        x.append((1403580 * x[-2] - 810728 * x[-3]) % m1)
        y.append((527612 * y[-1] - 1370589 * y[-3]) % m2)
        expected.append((x[-1] - y[-1]) % m1)
    assert r.Mrg32k3a().integers(300).tolist() == expected
    # The second stream's state in L'Ecuyer, Simard, Chen and Kelton's RngStreams.
    states = [part.state[::-1] for part in r.Mrg32k3a(1)._parts()]
    assert states == [(3692455944, 1366884236, 2968912127), (335948734, 4161675175, 475798818)]
    substream = r.Mrg32k3a().integers(4, skip=3 << 76) / (m1 + 1)
    np.testing.assert_array_equal(r.Mrg32k3a().uniforms(range(3, 4), range(4))[:, 0], substream)


def test_combined_generator_matches_its_recurrence():
    expected = [
        (pow(40014, n, 2147483563) - pow(40692, n, 2147483399) - 1) % 2147483562 + 1
        for n in range(1, 200)
    ]
    assert r.CombinedCongruential().integers(199).tolist() == expected


def test_middle_square_warns_and_claims_no_error_bar():
    with pytest.warns(mc.AccuracyWarning, match="for teaching"):
        source = r.MiddleSquare(9876)
    x = 9876
    assert source.integers(500).tolist() == [x := int(f"{x * x:08}"[2:6]) for _ in range(500)]
    assert source.integers(2).tolist() == [5353, 6546]
    result = spread_call(source)
    assert np.isfinite(result.value)
    assert "no error bar" in " ".join(result.notes)


@each(STREAMS + SCRAMBLED + PLAIN)
@pytest.mark.parametrize("first", [0, 10, 62, 254, 410, 998, 1019, 1_000_001, 2**50])
def test_a_block_does_not_depend_on_the_cut(source, first):
    whole = source.uniforms(range(700), range(first, first + 5))
    assert whole.shape == (5, 700)
    assert np.all((whole > 0) & (whole < 1))
    part = source.uniforms(range(37, 61), range(first + 1, first + 4))
    np.testing.assert_array_equal(part, whole[1:4, 37:61])
    assert source.uniforms(range(5, 5), range(first, first + 2)).shape == (2, 0)
    assert source.uniforms(range(5), range(first, first)).shape == (0, 5)


@each(STREAMS + SCRAMBLED + PLAIN)
def test_spawned_sources_are_independent_and_survive_pickling(source):
    assert pickle.loads(pickle.dumps(source)) == source
    family = [source, source.spawn("a"), source.spawn("b")]
    rows = np.concatenate([x.uniforms(range(4096), range(2)) for x in family])
    assert np.mean(rows[:2] == rows[2:4]) == np.mean(rows[2:4] == rows[4:]) == 0
    # Scramblings of one sequence share their index; the next test is for them.
    if not source.low_discrepancy:
        assert np.abs(np.corrcoef(rows) - np.eye(6)).max() < 4 / 64


@each(SCRAMBLED)
def test_errors_of_spawned_sequences_are_uncorrelated(source):
    def errors(x):
        points = attrs.evolve(x, replicates=1000).uniforms(range(8000), range(1, 2))
        return np.exp(points.reshape(8, 1000)).mean(axis=0)

    assert abs(np.corrcoef(errors(source), errors(source.spawn("a")))[0, 1]) < 4 / 1000**0.5


@each(STREAMS + SCRAMBLED)
def test_spread_call(source):
    most = 0.012 if source.low_discrepancy else 0.045
    assert_agrees(spread_call(source), 5.81985, max_stderr=most, slack=5e-6)


@each(PLAIN)
def test_plain_sequences_price_without_an_error_bar(source):
    result = spread_call(source)
    assert result.value == pytest.approx(5.81985, abs=0.01)
    assert np.isnan(result.stderr)


@each([r.Mrg32k3a(), r.ShuffledCongruential(), r.Faure(), r.Lattice()])
def test_long_paths_and_extra_uniforms_for_any_workers(source):
    @attrs.frozen
    class FloatingLookback(mc.Product):
        def cashflows(self, path):
            yield 0.25, path.spot("A", 0.25) - path.minimum("A", 0.0, 0.25)

    options = {"source": source, "discretization": mc.Exact(steps_per_year=12)}
    one, two = (
        one_asset(workers=n, **options).price(FloatingLookback(), paths=2**16) for n in (1, 2)
    )
    assert one.value == two.value
    assert_agrees(one, 8.32581, max_stderr=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*SEQUENCES, r.Mrg32k3a, r.CombinedCongruential])
def test_error_bars_cover(kind):
    size = {"points": 256} if kind is r.Hammersley else {}
    share = coverage(
        lambda seed: one_asset(source=kind(seed, **size), workers=1).price(CALL, paths=4096),
        BASE_CALL_VALUE,
    )
    assert share >= 0.95 - 4 * (0.95 * 0.05 / 1000) ** 0.5


def test_halton_and_hammersley_match_scipy():
    expected = qmc.Halton(30, scramble=False).random(1001)[1:]
    np.testing.assert_allclose(PLAIN[0].uniforms(range(1000), range(30)).T, expected, atol=1e-15)
    points = r.Hammersley(scramble=False, points=1000).uniforms(range(1000), range(31)).T
    np.testing.assert_allclose(points, np.c_[(np.arange(1000) + 0.5) / 1000, expected], atol=1e-15)


def assert_net(points, base, depth):
    """Every elementary box of volume ``base**-depth`` holds the same number of points."""
    for depths in itertools.product(range(depth + 1), repeat=len(points)):
        if sum(depths) == depth:
            sides = base ** np.array(depths)
            cells = np.ravel_multi_index((points * sides[:, None]).astype(int), sides)
            assert set(np.bincount(cells, minlength=base**depth)) == {cells.size // base**depth}


def test_faure_and_niederreiter_are_nets_in_each_replicate():
    assert_net(r.Faure(3, 2, dimensions=5).uniforms(range(1250), range(5))[:, 1::2], 5, 4)
    # The polynomials' degrees are 1, 1, 2, 3 and 3.
    points = r.Niederreiter(3, 2).uniforms(range(2048), range(5))[:, ::2]
    for dimensions, quality in ((2, 0), (3, 1), (4, 3), (5, 5)):
        assert_net(points[:dimensions], 2, 10 - quality)
    assert_net(r.Niederreiter(replicates=1).uniforms(range(1024), range(411, 412)), 2, 10)


def test_plain_halton_matches_quantlib():
    ql = pytest.importorskip("QuantLib")
    generator = ql.HaltonRsg(4, 0, False, False)
    expected = [list(generator.nextSequence().value()) for _ in range(50)]
    np.testing.assert_allclose(PLAIN[0].uniforms(range(50), range(4)).T, expected)


def test_lattice_integrates_trigonometric_polynomials():
    points = r.Lattice(scramble=False).uniforms(range(4095), range(4))
    waves = np.array([h for h in itertools.product(range(-2, 3), repeat=4) if any(h)])
    # With the origin, which adds 1, each wave sums to 0.
    assert np.abs(np.exp(2j * np.pi * waves @ points).sum(axis=1) + 1).max() < 1e-8
    folded = r.Lattice().uniforms(range(2**14), range(2))
    assert np.prod(1 + np.cos(np.pi * folded), axis=0).mean() == pytest.approx(1, abs=1e-12)


@each(SCRAMBLED)
def test_each_scrambled_point_is_uniform(source):
    options = {"points": 8} if isinstance(source, r.Hammersley) else {}
    wide = attrs.evolve(source, replicates=4096, **options)
    for point in wide.uniforms(range(3 * 4096), range(3)).reshape(3, 3, 4096).swapaxes(0, 1):
        counts = np.histogramdd(point.T, bins=4, range=[(0, 1)] * 3)[0]
        assert ((counts - 64) ** 2 / 64).sum() < 63 + 4 * 126**0.5


def test_scrambling_without_numba_gives_the_same_bits(monkeypatch):
    compiled = r.Halton().uniforms(range(500), range(40))
    monkeypatch.setattr(digits, "_scramble", digits._scramble_arrays)
    np.testing.assert_array_equal(r.Halton().uniforms(range(500), range(40)), compiled)


def test_prime_factors():
    assert recurrence.prime_factors(2**31 - 2) == {2, 3, 7, 11, 31, 151, 331}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: r.Congruential(multiplier=6, modulus=16), "share no factor"),
        (lambda: r.Congruential(modulus=2**61 - 1), "power of two"),
        (lambda: r.Congruential(modulus=11), "multiplier must be a whole number >= 2 and <= 10"),
        (lambda: r.Congruential().uniforms(range(3_000_000), range(1)), "last index"),
        (lambda: spread_call(r.Congruential(1, multiplier=3, modulus=11)), "period|at most"),
        (lambda: spread_call(r.Hammersley(points=16)), "at most 256"),
        (lambda: r.MiddleSquare(digits=3), "2, 4, 6 or 8"),
        (lambda: r.Halton(scramble=False, replicates=4), "Halton.replicates"),
        (lambda: r.Lattice(generator=[1, 4]), "odd"),
        (lambda: r.Faure(dimensions=0), "Faure.dimensions"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(mc.InputError, match=message):
        make()
