"""Compare set-ups, and watch a price converge."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.contracts.product import Product
from mcframe.display import pandas
from mcframe.errors import InputError
from mcframe.estimators.bias.measure import at_density
from mcframe.pricer import MonteCarloPricer
from mcframe.running.result import Result, plain_data, rounded
from mcframe.validation import POSITIVE, REAL, brief, instance_of, mapping_of, sequence_of, whole

_DEFAULT_PATHS = tuple(4**k for k in range(5, 10))
_WARM_UP_PATHS = 64


@attrs.frozen(eq=False, repr=False)
class Table(Mapping[Any, Result]):
    """What :func:`compare` and :func:`convergence` return: a mapping from row to :class:`Result`.

    Attributes
    ----------
    index : str
        What the rows are: "setup", "paths" or "steps_per_year".
    columns : mapping of str to tuple
        "value", "stderr", "paths", "seconds" and the study's own, each with one entry a row.
    order : float or None
        Of a convergence study: the fitted power at which the error falls. NaN if noise hides it.

    Examples
    --------
    >>> table = mc.convergence(pricer, call, paths=[2**10, 2**14])
    >>> table[2**14].paths, table.columns["paths"]
    (16384, (1024, 16384))
    """

    index: str
    _results: Mapping[Any, Result]
    columns: Mapping[str, tuple[float, ...]]
    order: float | None = None

    def __getitem__(self, row: Any) -> Result:
        return self._results[row]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def to_dict(self) -> dict[str, Any]:
        """``{"index": ..., "rows": [...], "columns": {...}, "order": ...}``, ready for JSON."""
        parts = {"index": self.index, "rows": list(self), "columns": self.columns}
        data: dict[str, Any] = plain_data({**parts, "order": self.order})
        return data

    def to_frame(self) -> Any:
        """The columns as a pandas DataFrame."""
        pd = pandas()
        rows = pd.Index(list(self), name=self.index, tupleize_cols=False)
        return pd.DataFrame(dict(self.columns), index=rows)

    def __repr__(self) -> str:
        pairs = [rounded(x.value, x.stderr).split(" +- ") for x in self.values()]
        cells = {
            self.index: [_cell(row) for row in self],
            **{name: [_cell(x) for x in column] for name, column in self.columns.items()},
            "value": [value for value, _ in pairs],
            "stderr": [stderr for _, stderr in pairs],
        }
        columns = [[name, *column] for name, column in cells.items()]
        padded = [
            [(text.rjust if k else text.ljust)(max(map(len, column))) for text in column]
            for k, column in enumerate(columns)
        ]
        lines = ["  ".join(line) for line in zip(*padded, strict=True)]
        lines += [] if self.order is None else [f"order {self.order:.2f}"]
        lines += [f"{row}: {note}" for row, result in self.items() for note in result.notes]
        return "\n".join(lines)


def _cell(x: Any) -> str:
    if isinstance(x, float):
        return f"{x:,.0f}" if 1000 <= abs(x) < 1e9 else f"{x:.3g}"
    return f"{x:,}" if isinstance(x, int) else str(x)


def _table(
    index: str, results: Mapping[Any, Result], reference: float | None, order: float | None = None,
    **extra: Iterable[float],
) -> Table:  # fmt: skip
    names = "value", "stderr", "paths", "seconds"
    columns = {name: tuple(getattr(x, name) for x in results.values()) for name in names}
    if reference is not None:
        columns["error"] = tuple(value - reference for value in columns["value"])
    return Table(index, results, {**columns, **{k: tuple(v) for k, v in extra.items()}}, order)


def _reference(value: Any) -> float | None:
    return None if value is None else REAL("reference", value)


def _warm_up(pricer: MonteCarloPricer, product: Product) -> None:
    """Compile and load what a run needs, so that it is not timed. The run itself will warn."""
    problem = pricer._problem(product)
    try:
        sampler = pricer.estimator.sampler(problem, pricer._runner)
    except InputError:  # Several runs in one, or a fault that the run itself will report.
        sampler = problem
    pricer._runner.moments(sampler, problem.source, problem.transform, _WARM_UP_PATHS)


def compare(
    pricers: Mapping[Any, MonteCarloPricer],
    product: Product,
    *,
    paths: int | None = None,
    tolerance: float | None = None,
    max_seconds: float | None = None,
    reference: float | None = None,
) -> Table:
    r"""Price one product under several set-ups, and tabulate value, error, time and efficiency.

    The efficiency of a set-up is :math:`(e_1 / e)\sqrt{t_1 / t}` against the first, for standard
    errors :math:`e` and times :math:`t`: how many times smaller its error is in the same time. Its
    square is the speed-up. Times include pilot runs, and leave out compilation.

    Parameters
    ----------
    pricers : mapping of name to MonteCarloPricer
        The set-ups to compare, by name.
    product : Product
        The trade.
    paths, tolerance, max_seconds : optional
        For each run, as for :meth:`MonteCarloPricer.price`.
    reference : float, optional
        The true value. It adds a column "error", which shows bias too.

    Examples
    --------
    >>> plain = attrs.evolve(pricer, source=mc.Philox())
    >>> table = mc.compare({"Philox": plain, "Sobol": pricer}, call)
    >>> table.columns["efficiency"][0], table["Sobol"].stderr < table["Philox"].stderr
    (1.0, True)
    """
    setups = mapping_of(lambda _, key: key, instance_of(MonteCarloPricer), at_least=1)(
        "pricers", pricers
    )
    reference, results = _reference(reference), {}
    for pricer in setups.values():
        _warm_up(pricer, product)
    for name, pricer in setups.items():
        results[name] = pricer.price(
            product, paths=paths, tolerance=tolerance, max_seconds=max_seconds
        )
    work = np.array([x.stderr * math.sqrt(x.seconds) for x in results.values()])
    with np.errstate(all="ignore"):
        return _table("setup", results, reference, efficiency=(work[0] / work).tolist())


def _slope(sizes: Sequence[float], errors: Any, noise: Any) -> float:
    """Minus the power of the errors in the sizes, from those that stand clear of their noise."""
    clear = (np.abs(errors) > 3 * np.nan_to_num(noise)) & np.isfinite(errors)
    x, y = np.log(sizes)[clear], np.log(np.abs(errors[clear]))
    return float(-np.polyfit(x, y, 1)[0]) if len(set(x)) > 1 else math.nan


def _rising(name: str, check: Any, values: Any) -> list[Any]:
    items = sorted(set(sequence_of(check)(name, values)))
    if len(items) < 2:
        raise InputError(f"{name} must have at least 2 different items, got {brief(values)}")
    return items


def convergence(
    pricer: MonteCarloPricer,
    product: Product,
    *,
    paths: int | Iterable[int] | None = None,
    steps_per_year: Iterable[float] | None = None,
    reference: float | None = None,
) -> Table:
    """Price one product with more and more paths, or with shorter and shorter steps.

    Over paths, the table's ``order`` is the power at which the standard error falls: 0.5 for a
    pseudo-random source. Over steps it is the weak order, fitted to the distances from the
    reference, or else to the changes between rows, which needs steps in a constant ratio.

    Parameters
    ----------
    pricer : MonteCarloPricer
        With the market, the models and the settings to use.
    product : Product
        The trade.
    paths : list of int, or int, optional
        The sizes to try; by default 1,024 to 262,144. With ``steps_per_year``, the one size.
    steps_per_year : list of float, optional
        The densities to try, for every scheme of the pricer.
    reference : float, optional
        The true value. It adds a column "error".

    Examples
    --------
    >>> milstein = attrs.evolve(pricer, discretization=mc.Milstein(1))
    >>> table = mc.convergence(milstein, call, steps_per_year=[2, 4, 8], reference=10.450584)
    >>> round(table.order)
    1
    """
    pricer, reference = instance_of(MonteCarloPricer)("pricer", pricer), _reference(reference)
    if steps_per_year is None:
        sizes = _rising("paths", whole(2), _DEFAULT_PATHS if paths is None else paths)
        _warm_up(pricer, product)
        results = {size: pricer.price(product, paths=size) for size in sizes}
        stderrs = np.array([x.stderr for x in results.values()])
        order = _slope([x.paths for x in results.values()], stderrs, 0.0)
        return _table("paths", results, reference, order)
    densities = _rising("steps_per_year", POSITIVE, steps_per_year)
    size = None if paths is None else whole(2)("with steps_per_year, paths", paths)
    schemes = pricer._problem(product).simulation.schemes
    pricers = {
        density: attrs.evolve(
            pricer, discretization={name: at_density(s, density) for name, s in schemes.items()}
        )
        for density in densities
    }
    _warm_up(pricers[densities[0]], product)
    results = {density: own.price(product, paths=size) for density, own in pricers.items()}
    steps = [max(x.diagnostics["steps"], 1) for x in results.values()]
    values, stderrs = np.array([(x.value, x.stderr) for x in results.values()]).T
    if reference is None:
        order = _slope(steps[:-1], np.diff(values), np.hypot(stderrs[1:], stderrs[:-1]))
    else:
        order = _slope(steps, values - reference, stderrs)
    return _table("steps_per_year", results, reference, order, steps=steps)
