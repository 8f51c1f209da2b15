import html.parser
import sys

import pytest

import mcframe as mc

NAME = "<script>alert('S&P $1')</script>"
PRICER = mc.MonteCarloPricer(mc.Market(0.05, {NAME: mc.Asset(100)}), {NAME: mc.BlackScholes(0.2)})
CALL = mc.European(NAME, mc.Call(100), 1.0)


class Page(html.parser.HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize(
    "make",
    [
        lambda: PRICER.price_many({NAME: mc.European(NAME, mc.Call(1e4), 1.0)}),
        lambda: PRICER.greeks(CALL),
        lambda: PRICER.scenarios(CALL, {NAME: {"rate": 0.01}}),
        lambda: PRICER.simulate([1.0]),
        lambda: mc.Result(value=1, stderr=0, paths=2, seconds=0, seed=0, notes=(NAME,)),
    ],
)
def test_users_names_stay_text(make):
    page = Page(make()._repr_html_())
    assert NAME in page.text
    assert page.tags <= {"div", "table", "caption", "thead", "tbody", "tr", "th", "td", "p"}


def test_frames():
    result = PRICER.price(CALL, breakdown=True)
    assert result.to_frame().loc["total"].to_dict() == {
        "value": result.value,
        "stderr": result.stderr,
    }
    book = PRICER.price_many({("desk", 1): CALL, "total": 2 * CALL})
    assert list(book.to_frame()["value"]) == [x.value for x in book.values()]
    paths = PRICER.simulate([0.5, 1.0], paths=3)
    assert paths.to_frame().loc[(2, 0.5), NAME] == paths[NAME][2, 0]


def test_without_pandas_to_frame_says_what_it_needs(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(mc.InputError, match="needs pandas"):
        PRICER.price(CALL).to_frame()
