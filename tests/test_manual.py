"""The code in the README, the manual and examples/ runs."""

import re
import runpy

import pytest

from tests.support import ROOT

BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text())
]
QUICK = {"README.md", "quickstart.md", "quickstart.py"}


def cases(files):
    return [
        pytest.param(f, id=f.name, marks=[] if f.name in QUICK else pytest.mark.slow) for f in files
    ]


@pytest.mark.parametrize("page", cases(PAGES))
def test_a_pages_code_runs_in_order(page, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {"__name__": __name__}
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, str(page), "exec"), names)
    assert len(names) > 2


@pytest.mark.parametrize("script", cases(sorted(ROOT.glob("examples/*.py"))))
def test_an_example_runs_and_reports(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert not re.search(r"\bnan\b", printed)
