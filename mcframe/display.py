"""Tables for notebooks."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence
from typing import Any

from mcframe.errors import InputError

ROWS_SHOWN = 40


def pandas() -> Any:
    """The pandas module, which only ``to_frame`` needs."""
    try:
        import pandas as pd
    except ImportError as error:
        raise InputError("to_frame needs pandas; install it") from error
    return pd


def html_table(
    caption: str, header: Sequence[str], rows: Sequence[Sequence[Any]], notes: Iterable[str] = ()
) -> str:
    """A table in which every name and note stays text."""

    def line(tag: str, cells: Sequence[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(str(x))}</{tag}>" for x in cells) + "</tr>"

    more = [f"... and {len(rows) - ROWS_SHOWN:,} more rows"] * (len(rows) > ROWS_SHOWN)
    return (
        # The classes stop MathJax from reading a dollar sign in a name as mathematics.
        '<div class="tex2jax_ignore mathjax_ignore"><table>'
        f"<caption>{html.escape(caption)}</caption><thead>{line('th', header)}</thead><tbody>"
        + "".join(line("td", row) for row in rows[:ROWS_SHOWN])
        + "</tbody></table>"
        + "".join(f"<p>{html.escape(note)}</p>" for note in (*more, *notes))
        + "</div>"
    )
