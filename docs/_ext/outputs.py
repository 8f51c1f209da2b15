"""Run each page's Python blocks in order, and put what they print under them."""

import contextlib
import io
import re
import warnings

BLOCK = re.compile(r"^```python\n(.*?)^```\n", re.MULTILINE | re.DOTALL)


def _with_outputs(app, page: str, source: list[str]) -> None:
    names = {"__name__": __name__}

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            exec(compile(block[1], page, "exec"), names)
        if not (text := printed.getvalue().rstrip()):
            return block[0]
        return f"{block[0]}\n```{{code-block}} text\n:class: output\n\n{text}\n```\n"

    source[0] = BLOCK.sub(run, source[0])


def setup(app) -> dict[str, bool]:
    app.connect("source-read", _with_outputs)
    return {"parallel_read_safe": True}
