"""Show a run while it goes."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from mcframe.errors import InputError
from mcframe.running.result import Result, rounded
from mcframe.validation import brief

Progress = bool | Callable[[Result], object]


def check_progress(progress: Any) -> None:
    if not (callable(progress) or progress is None or isinstance(progress, bool)):
        raise InputError(
            f"progress must be True, False or a function of a Result, got {brief(progress)}"
        )


@contextlib.contextmanager
def progress_listener(progress: Any, paths: int | None) -> Iterator[Callable[[Result], Any] | None]:
    """What to call with each running result: a user's function, a bar, or nothing."""
    if callable(progress) or progress is None or progress is False:
        yield progress or None
        return
    check_progress(progress)
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise InputError(
            "progress=True needs tqdm: install it, or pass a function of a Result"
        ) from error
    with tqdm(total=paths, unit="path", unit_scale=True) as bar:

        def show(result: Result) -> None:
            bar.total = bar.total and max(bar.total, result.paths)
            bar.set_postfix_str(rounded(result.value, result.stderr), refresh=False)
            bar.update(result.paths - bar.n)

        yield show
