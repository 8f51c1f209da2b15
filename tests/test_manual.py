"""The first code that a user meets runs. Building the manual runs all the rest."""

import re
import runpy

import pytest

from tests.support import ROOT

BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", ROOT / "docs" / "quickstart.md"], ids=lambda x: x.name
)
def test_a_pages_code_runs_in_order(page, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {"__name__": __name__}
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, str(page), "exec"), names)
    assert len(names) > 2


def test_the_first_example_runs_and_reports(capsys):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    runpy.run_path(str(ROOT / "examples" / "quickstart.py"), run_name="__main__")
    pyplot.close("all")
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert not re.search(r"\bnan\b", printed)
