"""The pictures hold the right numbers, and render."""

import io
import re
import sys
import textwrap

import attrs
import numpy as np
import pytest
from scipy.stats import norm

import mcframe as mc
from tests.support import BASE_CALL_VALUE, CALL, ROOT, one_asset, several_assets

Figure = pytest.importorskip("matplotlib.figure").Figure

PRICER = one_asset()
ODD_NAME = r"_US$ \nonsense{ a^b^c $"
QUOTES = {"expiries": [0.5, 1.0], "strikes": [80, 100, 120]}
VOLS = [[0.26, 0.21, 0.18], [0.245, 0.21, 0.185]]


@pytest.fixture
def ax():
    """Axes that must render once the test has drawn on them."""
    axes = Figure(figsize=(3, 2), dpi=40).subplots()
    yield axes
    axes.figure.savefig(io.BytesIO(), format="png")


def line(ax, label):
    return next(x for x in ax.lines if x.get_label().startswith(label))


def band(collection, x):
    corners = collection.get_paths()[0].vertices
    heights = corners[corners[:, 0] == x, 1]
    return heights.min(), heights.max()


def test_path_fan_has_the_lognormal_quantiles(ax):
    paths = PRICER.simulate([1.0, 0.0, 0.5], paths=2**14)
    assert mc.plot.path_fan(paths, lines=3, ax=ax) is ax
    expected = 100 * np.exp(0.03 + 0.2 * norm.ppf([0.05, 0.5, 0.95]))
    assert line(ax, "median").get_xdata().tolist() == [0.0, 0.5, 1.0]
    assert line(ax, "median").get_ydata()[-1] == pytest.approx(expected[1], rel=2e-3)
    assert band(ax.collections[1], 1.0) == pytest.approx(expected[::2], rel=2e-3)
    assert len(ax.lines) == 4


def test_path_fan_of_an_underlying(ax):
    paths = several_assets([100, 90], [0.2, 0.3], 0.5).simulate([0.0, 1.0])
    mc.plot.path_fan(paths, mc.Spread("A", "B"), ax=ax)
    assert line(ax, "median").get_ydata()[0] == 10
    with pytest.raises(mc.InputError, match="underlying must be given"):
        mc.plot.path_fan(paths, ax=ax)


def test_names_stay_text(ax):
    market = mc.Market(0.05, {ODD_NAME: mc.Asset(100)})
    pricer = mc.MonteCarloPricer(market, {ODD_NAME: mc.BlackScholes(0.2)})
    mc.plot.exercise_boundary(pricer, mc.Bermudan(ODD_NAME, mc.Put(100), [0.5, 1]), ax=ax)
    assert ax.get_ylabel() == ODD_NAME
    ax.figure.savefig(io.BytesIO(), format="png")
    mc.plot.path_fan(pricer.simulate([0.5, 1.0]), ax=ax)
    ax.figure.savefig(io.BytesIO(), format="png")
    mc.plot.convergence(mc.convergence(PRICER, CALL, paths=[64, 256]), label=ODD_NAME, ax=ax)
    assert any("nonsense" in text.get_text() for text in ax.get_legend().get_texts())


def test_convergence_band_is_the_confidence_interval(ax):
    table = mc.convergence(PRICER, CALL, paths=[1000, 4096], reference=BASE_CALL_VALUE)
    mc.plot.convergence(table, level=0.9, ax=ax)
    assert band(ax.collections[0], 1024) == pytest.approx(table[1000].confidence_interval(0.9))
    assert line(ax, "reference").get_ydata()[0] == pytest.approx(BASE_CALL_VALUE)


def test_convergence_over_steps_without_an_error_bar(ax):
    pricer = one_asset(discretization=mc.Euler(1), source=mc.Sobol(scramble=False))
    table = mc.convergence(pricer, CALL, steps_per_year=[1, 2, 4], paths=1024)
    mc.plot.convergence(table, ax=ax)
    assert (ax.lines[0].get_label(), ax.get_xlabel()) == ("value", "steps a year")


def test_payoff_distribution(ax):
    digital = mc.European("A", mc.CashDigital(100), 1.0)
    mc.plot.payoff_distribution(PRICER, digital, bins=2, ax=ax)
    shares, edges, _ = ax.patches[0].get_data()
    assert shares == pytest.approx(norm.cdf([-0.15, 0.15]), abs=1e-3)
    assert edges[-1] == pytest.approx(np.exp(-0.05))
    assert ax.get_yscale() == "linear"
    mc.plot.payoff_distribution(PRICER, CALL, ax=ax)
    assert ax.lines[-1].get_xdata()[0] == pytest.approx(BASE_CALL_VALUE, abs=0.02)
    assert ax.get_yscale() == "log"


def test_payoff_distribution_of_a_certain_amount(ax):
    mc.plot.payoff_distribution(PRICER, mc.ZeroCouponBond(1.0), ax=ax)
    assert ax.patches[0].get_data()[0].max() == 1


def test_exercise_boundary_is_where_the_european_meets_the_payoff(ax):
    from scipy.optimize import brentq

    def gain(s):
        d = (np.log(s / 100) + 0.07 * 0.5) / (0.2 * 0.5**0.5)
        return 100 - s - (100 * np.exp(-0.025) * norm.cdf(0.2 * 0.5**0.5 - d) - s * norm.cdf(-d))

    mc.plot.exercise_boundary(PRICER, mc.Bermudan("A", mc.Put(100), [0.5, 1.0]), ax=ax)
    (boundary,) = ax.lines
    assert boundary.get_ydata() == pytest.approx([brentq(gain, 60, 100), 100], abs=0.5)


def test_exercise_boundary_of_a_straddle_has_two_sides(ax):
    pricer = one_asset(dividend_yield=0.05)
    mc.plot.exercise_boundary(pricer, mc.American("A", mc.Straddle(100), 1.0, dates=4), ax=ax)
    lower, upper = (x.get_ydata()[3] for x in ax.lines)
    assert 60 < lower < 95
    assert 105 < upper < 150


def test_exercise_boundary_of_a_swaption(ax):
    pricer = mc.MonteCarloPricer(mc.Market(0.03), {}, short_rate=mc.HullWhite(0.1, 0.01))
    mc.plot.exercise_boundary(pricer, mc.BermudanSwaption([1, 2, 3], 0.03), ax=ax)
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(0.03, abs=0.002)


def test_smile_of_a_surface_and_of_a_calibration(ax):
    surface = mc.VolSurface.from_grid(PRICER.market, "A", VOLS, **QUOTES)
    mc.plot.smile(surface, expiries=[1], ax=ax)
    quotes, curve = ax.lines
    assert quotes.get_ydata() == pytest.approx([24.5, 21, 18.5])
    assert curve.get_ydata()[::50] == pytest.approx([24.5, 21, 18.5], abs=0.05)
    fit = mc.calibrate(mc.BlackScholes(0.2), surface)
    mc.plot.smile(fit, ax=ax)
    assert line(ax, "0.5y").get_ydata() == pytest.approx(100 * np.mean(VOLS), abs=0.01)
    with pytest.raises(mc.InputError, match="expiries must be among"):
        mc.plot.smile(fit.report, expiries=[2.0], ax=ax)


def test_multilevel(ax):
    pricer = attrs.evolve(PRICER, discretization=mc.Milstein(64), estimator=mc.Multilevel())
    result = pricer.price(CALL, tolerance=0.02)
    mc.plot.multilevel(result, ax=ax)
    assert line(ax, "paths").get_ydata().sum() == result.paths


def test_points_are_one_replicate(ax):
    mc.plot.points(mc.Sobol(), count=64, ax=ax)
    cells = np.floor(8 * np.array(ax.collections[0].get_offsets()))
    assert len(np.unique(cells, axis=0)) == 64


def test_makes_its_own_axes():
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    first, second = mc.plot.points(mc.Philox()), mc.plot.points(mc.Philox())
    assert first.figure is not second.figure
    plt.close("all")


def test_the_manuals_pictures_are_drawn():
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    page = (ROOT / "docs" / "notebooks.md").read_text()
    blocks, names = re.findall(r"\.\. plot::\n(?: +:[^\n]*\n)*(.*?)```", page, re.DOTALL), {}
    assert all(f"mc.plot.{name}(" in "".join(blocks) for name in mc.plot.__all__)
    for block in blocks:
        exec(textwrap.dedent(block), names)
        assert len(plt.get_fignums()) == 1
        plt.close("all")


def test_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ImportError, match=r"mcframe\[plot\]"):
        mc.plot.points(mc.Philox())


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: mc.plot.path_fan(PRICER.simulate([1.0])), "at least 2 different times"),
        (lambda: mc.plot.convergence(mc.compare({"a": PRICER}, CALL, paths=64)), "compare"),
        (lambda: mc.plot.payoff_distribution(CALL, PRICER), "pricer must be"),
        (lambda: mc.plot.payoff_distribution(PRICER, CALL, paths=10**9), "paths must be"),
        (lambda: mc.plot.exercise_boundary(PRICER, CALL), "exercise date"),
        (
            lambda: mc.plot.exercise_boundary(
                PRICER, mc.Bermudan("A", mc.Put(100), [1.0]), underlying="B"
            ),
            "underlying must be",
        ),
        (lambda: mc.plot.smile(PRICER), "fit must be"),
        (lambda: mc.plot.multilevel(PRICER.price(CALL, paths=64)), "Multilevel"),
        (lambda: mc.plot.points(mc.Sobol(), dimensions=(0, 1, 2)), "a pair"),
        (lambda: mc.plot.points(mc.Sobol(), ax="axes"), "ax must be"),
    ],
)
def test_bad_input(draw, message):
    with pytest.raises(mc.InputError, match=message):
        draw()
