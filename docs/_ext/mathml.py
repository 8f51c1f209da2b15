"""Formulas as MathML, which browsers draw with no script and no network."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging


def _drawn(node: nodes.Element, tex: str, display: str) -> str:
    markup = convert(tex, display=display)
    if unknown := re.findall(r">(\\[A-Za-z]+)<", markup):
        logging.getLogger(__name__).warning("no MathML for %s", unknown, location=node)
    return markup


def _inline(writer, node: nodes.math) -> None:
    writer.body.append(_drawn(node, node.astext(), "inline"))
    raise nodes.SkipNode


def _block(writer, node: nodes.math_block) -> None:
    for line in re.split(r"\n\n|\\\\\s*\n", node.astext().strip()):
        writer.body.append(f'<div class="math">{_drawn(node, line, "block")}</div>')
    raise nodes.SkipNode


def setup(app) -> dict[str, bool]:
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
    return {"parallel_read_safe": True}
