"""What a run returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.display import ROWS_SHOWN, html_table, pandas
from mcframe.errors import InputError
from mcframe.validation import Real


def rounded(value: float, stderr: float) -> str:
    """``value +- stderr``, both to the error's second significant digit."""
    if not 0 < stderr < math.inf:
        return f"{value:.10g} +- {stderr:g}"
    if stderr < 1e-12 * abs(value):
        return f"{value:.12g} +- {stderr:.1e}"
    place = int(f"{stderr:.1e}".split("e")[1]) - 1
    if place < -8 and abs(value) < 1e-4:
        digits = math.floor(math.log10(max(abs(value), stderr))) - place
        return f"{value:.{max(digits, 0)}e} +- {stderr:.1e}"
    value, stderr, decimals = round(value, -place) + 0.0, round(stderr, -place), max(-place, 0)
    return f"{value:.{decimals}f} +- {stderr:.{decimals}f}"


def plain_data(value: Any) -> Any:
    """Nested dicts, lists, strings and finite numbers, as strict JSON allows."""
    if hasattr(value, "to_dict"):
        return plain_data(value.to_dict())
    if attrs.has(type(value)):
        return plain_data(attrs.asdict(value, recurse=False))
    if isinstance(value, Mapping):
        return {str(key): plain_data(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain_data(value.tolist())
    if isinstance(value, list | tuple):
        return [plain_data(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def shown(result: Result) -> str:
    """A result's value and error, and its bias if that matters."""
    matters = result.bias > max(0.1 * result.stderr, 1e-9 * abs(result.value), 1e-12)
    return rounded(result.value, result.stderr) + f", bias {result.bias:.1g}" * matters


def cells(result: Result) -> list[str]:
    """A result's value and error, rounded, for a table."""
    return rounded(result.value, result.stderr).split(" +- ")


def results_html(
    caption: str, results: Sequence[tuple[Any, Result]], notes: Iterable[str] = ()
) -> str:
    """A table of named results."""
    own = (f"{name}: {note}" for name, result in results[:ROWS_SHOWN] for note in result.notes)
    rows = [[name, *cells(result)] for name, result in results]
    return html_table(caption, ["", "value", "stderr"], rows, [*own, *notes])


def results_frame(results: Sequence[tuple[Any, Result]]) -> Any:
    """A pandas table of named results."""
    index = pandas().Index([name for name, _ in results], tupleize_cols=False)
    return pandas().DataFrame([(x.value, x.stderr) for _, x in results], index, ["value", "stderr"])


@attrs.frozen
class Continuation:
    """How to carry a run on. It holds the pricer's parts, so it stays behind when pickled."""

    run: Callable[..., Any] | None = None

    def __reduce__(self) -> Any:
        return Continuation, ()

    def __call__(self, *limits: Any) -> Any:
        if self.run is None:
            raise InputError(
                "only the result of price or price_many itself can be extended, and not after "
                "pickling or under Multilevel; price it again with the new limits"
            )
        return self.run(*limits)


@attrs.frozen(kw_only=True, repr=False)
class Result:
    """A value with its sampling error. The error does not include a scheme's bias.

    Attributes
    ----------
    value : float
    stderr : float
        The standard error. It is NaN when the source allows no error bar, and infinite when no
        path paid.
    paths : int
        The paths used, over all replicates. Pilot paths are counted in ``diagnostics``.
    seconds : float
        Wall-clock time.
    seed : int
        The source's seed, which reproduces the run.
    diagnostics : mapping
        ``"steps"``, ``"expired"``, ``"no_path_paid"``, and whatever the parts add.
    notes : tuple of str
        What a reader of the number should know. The repr shows them.
    degrees_of_freedom, skewness : float
        Of the independent samples or replicates behind the error.
    bias : float
        For a Greek, the likely size of what its bump or its ramp adds, from a pilot run. It is a
        small part of the error, and :meth:`confidence_interval` allows for it.
    breakdown : mapping of float to Result
        The value paid at each payment time, if it was asked for.

    Examples
    --------
    >>> result = pricer.price(call)
    >>> low, high = result.confidence_interval(0.99)
    >>> low < 10.450584 < high, result.paths
    (True, 65536)
    """

    value: float
    stderr: float
    paths: int
    seconds: float = attrs.field(eq=False)
    seed: int
    diagnostics: Mapping[str, Any] = attrs.field(factory=dict, eq=False)
    notes: tuple[str, ...] = ()
    degrees_of_freedom: float = math.inf
    skewness: float = 0.0
    bias: float = 0.0
    breakdown: Mapping[float, Result] = attrs.field(factory=dict, eq=False)
    _continuation: Continuation = attrs.field(default=Continuation(), eq=False)

    def extend(
        self,
        *,
        paths: int | None = None,
        tolerance: float | None = None,
        max_seconds: float | None = None,
        progress: Any = False,
    ) -> Result:
        """Carry the run on to new limits, without redoing its paths. By default, double them.

        The limits are those of :meth:`MonteCarloPricer.price`. ``paths`` counts the whole run,
        and ``max_seconds`` the new part.

        Parameters
        ----------
        paths, tolerance, max_seconds, progress : optional
            As for :meth:`MonteCarloPricer.price`.
        """
        return self._continuation(paths, tolerance, max_seconds, progress)

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The value plus and minus Student's t times the standard error.

        Sobol replicates of an unbounded payoff are skewed, and t alone would then cover 92% in
        place of 95%. So the multiple includes the Edgeworth term for the replicates' skewness.

        Parameters
        ----------
        level : float, default 0.95
            The probability that the interval holds the true value.
        """
        from scipy.special import ndtri, stdtrit

        tail = (1 + Real(above=0, below=1)("level", level)) / 2
        if not 0 < self.stderr < math.inf:
            return self.value - self.stderr - self.bias, self.value + self.stderr + self.bias
        freedom = self.degrees_of_freedom
        t = float(stdtrit(freedom, tail) if freedom < math.inf else ndtri(tail))
        widening = self.skewness**2 * (t**4 + 2 * t**2 - 3) / (18 * (freedom + 1))
        half_width = t * (1 + min(max(widening, 0.0), 1.0)) * math.hypot(self.stderr, self.bias)
        return self.value - half_width, self.value + half_width

    def to_dict(self) -> dict[str, Any]:
        """Every attribute as plain data, ready for JSON. NaN and infinity become None."""
        fields = attrs.asdict(self, recurse=False, filter=lambda field, _: field.name[0] != "_")
        return plain_data(fields)

    def _rows(self) -> list[tuple[Any, Result]]:
        return [*((f"paid at {t:g}", x) for t, x in self.breakdown.items()), ("total", self)]

    def to_frame(self) -> Any:
        """A pandas table of value and error: each row of :attr:`breakdown`, then the total."""
        return results_frame(self._rows())

    def _repr_html_(self) -> str:
        caption = f"{self.paths:,} paths in {self.seconds:.3g} s, seed {self.seed}"
        return results_html(caption, self._rows())

    def __repr__(self) -> str:
        notes = "".join(f"; {note}" for note in self.notes)
        return f"Result({shown(self)}, paths={self.paths:,}{notes})"


@attrs.frozen(eq=False, repr=False)
class PortfolioResult(Mapping[Any, Result]):
    """What :meth:`MonteCarloPricer.price_many` returns: a mapping from name to :class:`Result`.

    Attributes
    ----------
    total : Result
        The sum of the trades. Its error allows for their sharing paths.

    Examples
    --------
    >>> book = pricer.price_many({"long": call, "short": -call})
    >>> round(book["long"].value, 2), book.total.value
    (10.45, 0.0)
    """

    _results: Mapping[Any, Result]
    total: Result
    _continuation: Continuation = Continuation()

    def extend(
        self,
        *,
        paths: int | None = None,
        tolerance: float | None = None,
        max_seconds: float | None = None,
        progress: Any = False,
    ) -> PortfolioResult:
        """Carry the run on to new limits, without redoing its paths. By default, double them.

        The limits are those of :meth:`MonteCarloPricer.price`. ``paths`` counts the whole run,
        and ``max_seconds`` the new part.

        Parameters
        ----------
        paths, tolerance, max_seconds, progress : optional
            As for :meth:`MonteCarloPricer.price`.
        """
        return self._continuation(paths, tolerance, max_seconds, progress)

    def __getitem__(self, name: Hashable) -> Result:
        return self._results[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def to_dict(self) -> dict[str, Any]:
        """``{"trades": {name: ...}, "total": ...}`` as plain data, ready for JSON."""
        return {"trades": plain_data(self._results), "total": self.total.to_dict()}

    def to_frame(self) -> Any:
        """A pandas table of value and error for each trade. The total is not a row."""
        return results_frame(list(self.items()))

    def _repr_html_(self) -> str:
        caption = f"{len(self):,} trades on {self.total.paths:,} paths"
        return results_html(caption, [("total", self.total), *self.items()])

    def __repr__(self) -> str:
        rows = [f"  {name!r}: {result!r}" for name, result in list(self.items())[:20]]
        rows += [f"  ... and {len(self) - 20} more"] if len(self) > 20 else []
        return "\n".join(["PortfolioResult(", *rows, f"  total: {self.total!r}", ")"])
