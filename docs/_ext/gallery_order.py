"""The gallery's order. Examples that are not listed come last."""

import pathlib

from sphinx_gallery.sorting import FunctionSortKey

FIRST = (
    "quickstart", "hedged_autocallable", "own_model", "risk_report", "exposure_and_cva",
    "choosing_an_estimator", "desk_note", "autocallable",
)  # fmt: skip


def _place(file: str) -> tuple[int, str]:
    name = pathlib.Path(file).stem
    return FIRST.index(name) if name in FIRST else len(FIRST), name


position = FunctionSortKey(_place)
