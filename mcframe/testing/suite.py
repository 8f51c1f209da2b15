"""How checks are run and reported, and the ones that every component shares."""

from __future__ import annotations

import io
import pickle
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.errors import InputWarning
from mcframe.risk.parameters import attributes_of
from mcframe.validation import brief

DEVIATIONS = 5.0
"""Standard errors beyond which a difference is a fault. Many are compared, so it is above 4."""

BLOCK = range(384)
_PIECES = range(1), range(1, 131), range(131, 384)
_PREFIX = "check_"


class ConformanceError(AssertionError):
    """A component breaks its contract. The message says what was seen, and what to fix.

    Attributes
    ----------
    failures : mapping of str to str
        The message of each failed check, by name.

    Examples
    --------
    >>> class TooEarly(mc.Product):
    ...     def cashflows(self, path):
    ...         yield 0.5, path.spot("ACME", 1.0)
    >>> try:
    ...     mc.testing.check_product(TooEarly(), pricer)
    ... except mc.testing.ConformanceError as error:
    ...     print(list(error.failures))
    ['no_foresight']
    """

    def __init__(self, message: str, failures: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.failures = dict(failures or {})


@attrs.frozen(repr=False)
class Report:
    """What a ``check_*`` function returns when nothing failed.

    Attributes
    ----------
    subject : str
    passed : mapping of str to str
        By name, what each check measured, if anything.
    skipped : mapping of str to str
        By name, why a check did not apply or could not tell.

    Examples
    --------
    >>> report = mc.testing.check_source(mc.Philox())
    >>> "uniformity" in report.passed, report.skipped
    (True, {})
    """

    subject: str
    passed: Mapping[str, str]
    skipped: Mapping[str, str]

    def __repr__(self) -> str:
        lines = [f"{self.subject}: {len(self.passed)} passed, {len(self.skipped)} skipped"]
        for outcome, checks in (("passed ", self.passed), ("skipped", self.skipped)):
            lines += [f"  {outcome} {name}{text and ': '}{text}" for name, text in checks.items()]
        return "\n".join(lines)


class Fault(Exception):
    """Raised by a check that found something to fix."""


class Skip(Exception):
    """Raised by a check that does not apply, or cannot tell."""


def require(holds: Any, message: str) -> None:
    if not holds:
        raise Fault(message)


def same(first: Any, second: Any) -> bool:
    """Equal but for rounding, which differs between the body and the tail of a SIMD loop."""
    if np.shape(first) != np.shape(second):
        return False
    size = np.max(np.abs(np.nan_to_num(first, posinf=0.0, neginf=0.0)), initial=0.0)
    return bool(np.allclose(first, second, rtol=1e-9, atol=1e-11 * size, equal_nan=True))


def through_pickle(thing: Any) -> Any:
    """A copy as a worker would get it. Classes go by identity: a notebook's have no module."""
    classes: list[type] = []

    class Out(pickle.Pickler):
        def persistent_id(self, obj: Any) -> int | None:
            if not isinstance(obj, type):
                return None
            classes.append(obj)
            return len(classes) - 1

    class In(pickle.Unpickler):
        def persistent_load(self, pid: int) -> type:
            return classes[pid]

    file = io.BytesIO()
    try:
        Out(file).dump(thing)
        return In(io.BytesIO(file.getvalue())).load()
    except Exception as error:
        raise Fault(
            f"it cannot be pickled, so it cannot go to another process ({error}). Hold no lambda, "
            "local function, lock or open file; use a module-level function or a frozen class"
        ) from error


def snapshot(thing: Any) -> Any:
    """The fields of an object, deeply, in a form that can be compared later."""
    if isinstance(thing, np.ndarray):
        return thing.shape, thing.tobytes()
    if isinstance(thing, Mapping):
        return {key: snapshot(x) for key, x in thing.items()}
    if isinstance(thing, tuple | list):
        return [snapshot(x) for x in thing]
    if attrs.has(type(thing)):
        fields = (field.name for field in attrs.fields(type(thing)) if field.init)
        return {name: snapshot(getattr(thing, name)) for name in fields}
    return repr(thing) if isinstance(thing, int | float | str) else id(thing)


def require_blocks_agree(values: Callable[[range], Array], advice: str) -> None:
    pieces = np.concatenate([values(piece) for piece in _PIECES], axis=-1)
    require(
        same(values(BLOCK), pieces),
        "a path's values depend on which other paths are in its block, so a result would change "
        f"with the block size. {advice}",
    )


class Suite(ABC):
    """The checks of one component: each method named ``check_<name>``, in order of definition.

    A check raises Fault or Skip, or else returns what it measured, if anything.
    """

    mixing_advice = "Take no mean, maximum or sort across paths"

    def __init__(self, subject: Any) -> None:
        self.subject = subject
        self._fields = self._own_fields()

    def _own_fields(self) -> Any:
        return snapshot(
            self.subject if attrs.has(type(self.subject)) else attributes_of(self.subject)
        )

    @abstractmethod
    def values(self, subject: Any, paths: range) -> Array:
        """What a component like the subject gives on some paths, which are the last axis."""

    def check_runs(self) -> None:
        require(np.isfinite(self.values(self.subject, BLOCK)).all(), "it gives NaN or infinity")

    def check_repeats(self) -> None:
        first = np.array(self.values(self.subject, BLOCK))
        require(
            np.array_equal(first, self.values(self.subject, BLOCK)),
            "two runs on the same draws differ. Keep nothing between calls, and take every random "
            "number from the draws that are passed in, never from np.random",
        )
        changed = [k for k, x in self._own_fields().items() if x != self._fields.get(k)]
        require(
            not changed,
            f"running it changes its own {', '.join(changed)}, which threads share. Make it a "
            "frozen attrs class, and keep derived values in a functools.cached_property",
        )

    def check_blocks(self) -> None:
        self._needs_repeats()
        require_blocks_agree(lambda paths: self.values(self.subject, paths), self.mixing_advice)

    def check_pickling(self) -> None:
        twin = through_pickle(self.subject)
        self._needs_repeats()
        require(
            np.array_equal(self.values(self.subject, BLOCK), self.values(twin, BLOCK)),
            "a pickled copy gives other values, so workers would disagree. Keep everything that "
            "it needs in its fields",
        )

    def _needs_repeats(self) -> None:
        first = np.array(self.values(self.subject, BLOCK))
        if not np.array_equal(first, self.values(self.subject, BLOCK), equal_nan=True):
            raise Skip("runs do not repeat")

    def names(self) -> list[str]:
        methods = (name for kind in type(self).__mro__[::-1] for name in vars(kind))
        return [x.removeprefix(_PREFIX) for x in dict.fromkeys(methods) if x.startswith(_PREFIX)]

    def run(self, *names: str) -> Report:
        """Some checks, or all of them. Every failure is reported, unless nothing runs at all."""
        passed, skipped, failures = {}, {}, {}
        cause: Exception | None = None
        for name in names or self.names():
            try:
                with np.errstate(all="ignore"), warnings.catch_warnings():
                    # The pricer's own warning of this; here it has a check.
                    warnings.filterwarnings("ignore", ".*not known by then", InputWarning)
                    passed[name] = getattr(self, _PREFIX + name)() or ""
            except Skip as reason:
                skipped[name] = str(reason)
            except Fault as fault:
                failures[name] = str(fault)
            except Exception as error:
                failures[name], cause = f"{type(error).__name__}: {error}", cause or error
            if "runs" in failures:
                break
        subject = brief(self.subject)
        if failures:
            lines = "".join(f"\n  {name}: {message}" for name, message in failures.items())
            count = f"{len(failures)} check{'s' * (len(failures) > 1)}"
            raise ConformanceError(f"{subject} fails {count}:{lines}", failures) from cause
        return Report(subject, passed, skipped)
