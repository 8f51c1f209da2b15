import pickle

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats
from scipy.stats import qmc

import mcframe as mc
from mcframe.numerics.normal import inverse_normal
from mcframe.randomness.base import derived_seed
from mcframe.randomness.philox import philox_words
from mcframe.randomness.sobol import TABLE_DIMENSIONS

SOURCES = [
    mc.Philox(),
    mc.Sobol(),
    mc.Sobol(replicates=5),
    mc.Sobol(scramble=False),
    mc.PCG64(),
    mc.MersenneTwister(),
    mc.NumpySource(np.random.SFC64),
]


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # Salmon, Moraes, Dror and Shaw (2011): Random123's known answers for philox4x32-10.
        ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([0xFFFFFFFF] * 4, [0xFFFFFFFF] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xA4093822, 0x299F31D0],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_known_answers(counter, key, expected):
    words = philox_words(*np.array(counter, np.uint64), np.uint64(key[0] | key[1] << 32))
    assert list(words) == expected


def test_the_compiled_philox_source_gives_those_words():
    counter = np.array([5, 0, 3, 0], np.uint64)
    words = philox_words(*counter, np.uint64(derived_seed(7, "philox")))
    uniforms = mc.Philox(7).uniforms(range(512), range(3, 4))[0, 5::128]
    assert list(uniforms * 2**32 - 0.5) == list(words)


def test_unscrambled_sobol_is_scipys():
    expected = qmc.Sobol(1200, scramble=False).random(512)[1:].T
    np.testing.assert_array_equal(
        mc.Sobol(scramble=False).uniforms(range(511), range(1200)), expected
    )


def test_each_scrambled_replicate_is_a_net():
    points = mc.Sobol(seed=3).uniforms(range(16 * 256), range(40)).reshape(40, 256, 16)
    assert (np.sort((points * 256).astype(int), axis=1) == np.arange(256)[:, None]).all()
    cells = (points[0] * 16).astype(int) * 16 + (points[1] * 16).astype(int)
    assert (np.sort(cells, axis=0) == np.arange(256)[:, None]).all()


def test_scrambling_has_the_rate_of_nested_scrambling():
    # Jittered strata integrate x with variance 1 / (12 n^3); a digital shift has 1 / (12 n^2).
    means = mc.Sobol(replicates=512).uniforms(range(512 * 256), range(1)).reshape(256, 512).mean(0)
    assert means.var() * 12 * 256**3 == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("source", SOURCES, ids=repr)
class TestEverySource:
    @given(st.integers(0, 9000), st.integers(0, 600), st.integers(0, 4))
    def test_a_draw_depends_only_on_its_address(self, source, start, count, dimension):
        whole = source.uniforms(range(9600), range(6))
        part = source.uniforms(range(start, start + count), range(dimension, dimension + 2))
        np.testing.assert_array_equal(part, whole[dimension : dimension + 2, start : start + count])

    def test_draws_are_uniform_and_uncorrelated(self, source):
        u = source.uniforms(range(20_480), range(4))
        assert min(stats.kstest(row, "uniform").pvalue for row in u) > 1e-4
        assert np.abs(np.corrcoef(u) - np.eye(4)).max() < 4 / np.sqrt(20_480)

    @pytest.mark.parametrize("first", [0, TABLE_DIMENSIONS - 2, 10**9])
    def test_draws_are_strictly_inside_and_quantiles_match(self, source, first):
        address = range(100, 3000), range(first, first + 4)
        u = source.uniforms(*address)
        assert 0 < u.min() < u.max() < 1
        np.testing.assert_array_equal(source.quantiles(*address), inverse_normal(u))

    def test_spawned_sources_differ_and_pickling_changes_nothing(self, source):
        draws = [
            s.uniforms(range(64), range(2)) for s in (source, source.spawn("a"), source.spawn("b"))
        ]
        assert len(np.unique(np.stack(draws)[:, 0])) == 3 * 64
        copy = pickle.loads(pickle.dumps(source))
        np.testing.assert_array_equal(copy.uniforms(range(64), range(2)), draws[0])


@pytest.mark.parametrize("kind", [mc.Philox, mc.Sobol, mc.PCG64])
def test_seeds(kind):
    first = [kind(seed).uniforms(range(1), range(1)).item() for seed in (0, 1, 2**64, None, None)]
    assert len(set(first)) == 5
    drawn = kind(seed=None)
    assert kind(drawn.seed) == drawn
    for bad in (-1, 1.5, "1", True):
        with pytest.raises(mc.InputError, match="seed must be a whole number"):
            kind(seed=bad)


def test_sobol_refuses_past_its_last_index():
    source = mc.Sobol(replicates=2)
    assert source.uniforms(range(2**33 - 4, 2**33), range(3)).min() > 0
    with pytest.raises(mc.InputError, match="last index"):
        source.uniforms(range(2**33, 2**33 + 1), range(1))


def test_bad_sources_are_refused():
    with pytest.raises(mc.InputError, match="replicates must be 1"):
        mc.Sobol(scramble=False, replicates=4)
    with pytest.raises(mc.InputError, match="not an instance"):
        mc.NumpySource(np.random.PCG64(1))


def test_sobol_survives_the_move_of_scipys_table(monkeypatch):
    from scipy.stats import qmc

    from mcframe.randomness import sobol

    qmc.Sobol(1, scramble=False)  # SciPy reads its table once, and must still find it.
    expected = sobol._directions(0).copy()
    sobol._directions.cache_clear()
    with monkeypatch.context() as patch:
        patch.setattr(np, "load", lambda *_, **__: open("/no/such/file"))  # noqa: SIM115
        for function in vars(sobol).values():
            getattr(function, "cache_clear", lambda: None)()
        np.testing.assert_array_equal(sobol._directions(0), expected)


@pytest.mark.parametrize("source", [mc.Philox(), mc.Sobol()])
def test_a_small_block_holds_little_more_than_its_draws(source):
    import tracemalloc

    whole = source.quantiles(range(512), range(6400))
    tracemalloc.start()
    part = source.quantiles(range(64, 128), range(6400))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(part, whole[:, 64:128])
    assert peak < 2 * part.nbytes
