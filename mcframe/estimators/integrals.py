"""The sources and estimators, on a plain function."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.engine.runner import Runner
from mcframe.engine.sampler import Problem, block_size_for
from mcframe.errors import InputError, SimulationError
from mcframe.estimators.base import Estimator, Plain
from mcframe.numerics.matrices import combine_rows, correlation_root
from mcframe.randomness.base import RandomSource, Transform
from mcframe.randomness.noise import Noise
from mcframe.randomness.sobol import Sobol
from mcframe.randomness.transforms import InverseNormal
from mcframe.running.budget import Budget
from mcframe.running.result import Result
from mcframe.validation import (
    REAL,
    brief,
    checked,
    checked_or_none,
    function as is_function,
    instance_of,
    is_number,
    sequence_of,
    whole,
)

_NEARLY_ONE = 1 - 2.0**-53


@attrs.frozen(eq=False)
class _Box:
    low: Array
    width: Array

    def __call__(self, normals: Array) -> Array:
        from scipy.special import ndtr

        return self.low[:, None] + self.width[:, None] * np.minimum(ndtr(normals), _NEARLY_ONE)


@attrs.frozen(eq=False)
class _Gaussian:
    mean: Array
    root: Array

    def __call__(self, normals: Array) -> Array:
        return self.mean[:, None] + combine_rows(self.root, normals)


@attrs.frozen(eq=False)
class _Margins:
    laws: Sequence[Any]

    def __call__(self, normals: Array) -> Array:
        from scipy.special import ndtr

        points = np.empty(normals.shape)
        for law, z, row in zip(self.laws, normals, points, strict=True):
            lower, upper = _quantile_functions(law)
            # The upper tail is inverted from its own end, where 1 - p would round to 1.
            high = z > (3.0 if upper else np.inf)
            row[:] = lower(np.clip(ndtr(np.where(high, 0.0, z)), 1e-300, _NEARLY_ONE))
            if high.any():
                row[high] = upper(np.maximum(ndtr(-z[high]), 1e-300))
        return points


def _quantile_functions(law: Any) -> tuple[Any, Any]:
    names = ("ppf", "isf") if hasattr(law, "ppf") else ("icdf", "iccdf")
    return getattr(law, names[0], None), getattr(law, names[1], None)


@attrs.frozen(eq=False)
class FunctionProblem(Problem):
    """The mean of a function of points, which are made from independent normals."""

    function: Callable[..., Any]
    points: Callable[[Array], Array]
    dimensions: int
    volume: float
    source: RandomSource
    transform: Transform

    outputs = 1

    @property
    def block_size(self) -> int:
        return block_size_for(4 * self.dimensions)

    def values(self, function: Callable[..., Any], points: Array) -> Array:
        """Any function at the points, checked, and scaled so that its mean is its integral."""
        points.flags.writeable = False
        values, size = np.asarray(function(*points)), points.shape[1]
        if values.dtype.kind not in "fiub" or values.shape not in ((), (size,)):
            raise SimulationError(
                f"{brief(function)} must give one real number for each of the {size} points, got "
                f"{values.dtype} of shape {values.shape}"
            )
        values = np.broadcast_to(values, size) * self.volume
        if not np.isfinite(values).all():
            first = np.argmin(np.isfinite(values))
            raise SimulationError(
                f"{brief(function)} gave {values[first]} at {brief(points[:, first].tolist())}; "
                "it must be finite"
            )
        return values

    def sample(self, noise: Noise) -> Array:
        return self.values(self.function, self.points(noise.normals(range(self.dimensions))))[None]

    def check(self) -> None:
        """Refuse a function that fails on a few points, or whose values depend on one another."""
        spread = np.cos(np.arange(self.dimensions))[:, None]
        try:
            with np.errstate(all="ignore"):
                near, far = (
                    self.values(self.function, self.points(spread * [0.3, z, -1.5 * z]))[0]
                    for z in (0.1, 2.0)
                )
        except Exception as error:
            raise InputError(
                f"function must take {self.dimensions} array(s), one for each dimension, and give "
                f"an array of finite numbers; {type(error).__name__}: {error}"
            ) from error
        if abs(near - far) > 1e-9 * abs(near):
            raise InputError(
                "function mixes points: its value at one depends on the others. Use "
                "np.maximum(x, 0) in place of np.max(x, 0), and sum over arguments, not points"
            )


@attrs.frozen(kw_only=True)
class _Integration:
    """The parts that a pricer would hold."""

    source: RandomSource = attrs.field(converter=checked(instance_of(RandomSource)), factory=Sobol)
    transform: Transform = attrs.field(
        converter=checked(instance_of(Transform)), factory=InverseNormal
    )
    estimator: Estimator = attrs.field(converter=checked(instance_of(Estimator)), factory=Plain)
    workers: int | None = attrs.field(
        converter=checked_or_none(whole(1)), default=None, kw_only=True
    )
    executor: Executor | None = attrs.field(
        converter=checked_or_none(instance_of(Executor)), default=None, kw_only=True
    )

    @classmethod
    def of(cls, **parts: Any) -> _Integration:
        try:
            return cls(**{name: part for name, part in parts.items() if part is not None})
        except InputError as error:
            raise InputError(str(error).removeprefix(f"{cls.__name__}.")) from None

    def solve(
        self, function: Any, points: Any, dimensions: int, volume: float, budget: Budget
    ) -> Result:
        function = is_function("function", function)
        problem = FunctionProblem(function, points, dimensions, volume, self.source, self.transform)
        self.transform.check(self.source)
        problem.check()
        budget.check(problem)
        estimate = self.estimator.estimate(problem, budget, Runner(self.workers, self.executor))
        return estimate.result(0, self.source.seed, budget.seconds)


def integrate(
    function: Callable[..., Any],
    bounds: Any,
    *,
    paths: int | None = None,
    tolerance: float | None = None,
    max_seconds: float | None = None,
    source: RandomSource | None = None,
    transform: Transform | None = None,
    estimator: Estimator | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
) -> Result:
    """The integral of a function over a box, with its standard error.

    Tested against closed forms. For an unbounded region, use :func:`expectation`.

    Parameters
    ----------
    function : function
        Takes one array of points for each dimension, and gives an array of values.
    bounds : pair, or list of pairs
        The finite (low, high) of each dimension.
    paths, tolerance, max_seconds : optional
        As for :meth:`MonteCarloPricer.price`. A path is one point.
    source, transform, estimator, workers, executor : optional
        As for :class:`MonteCarloPricer`. A shift or direction refers to the normal quantile of
        each coordinate. A control is a function with its integral.

    Examples
    --------
    >>> round(mc.integrate(lambda x, y: x * np.sin(y), [(0, 1), (0, np.pi)]).value, 3)
    1.0
    """
    items = sequence_of(lambda _, item: item)("bounds", bounds)
    pairs = sequence_of(sequence_of(REAL))("bounds", [items] if is_number(items[0]) else items)
    if any(len(pair) != 2 or pair[0] >= pair[1] for pair in pairs):
        raise InputError(f"bounds must be (low, high) pairs with low < high, got {brief(bounds)}")
    low, high = np.array(pairs).T
    parts = _Integration.of(
        source=source, transform=transform, estimator=estimator, workers=workers, executor=executor
    )
    box, volume = _Box(low, high - low), float(np.prod(high - low))
    return parts.solve(
        function, box, len(pairs), volume, Budget.checked(paths, tolerance, max_seconds)
    )


def _points_of(distribution: Any) -> tuple[Callable[[Array], Array], int]:
    if distribution is None:
        return _Gaussian(np.zeros(1), np.eye(1)), 1
    if type(distribution).__name__ == "multivariate_normal_frozen":
        root = correlation_root(np.asarray(distribution.cov, float))
        return _Gaussian(np.asarray(distribution.mean, float), root), len(root)
    laws = distribution if isinstance(distribution, list | tuple) else [distribution]
    if not laws or not all(callable(_quantile_functions(law)[0]) for law in laws):
        raise InputError(
            "distribution must have a ppf or icdf method, as scipy.stats.gamma(2) has, or be a "
            f"list of such, or a scipy.stats.multivariate_normal; got {brief(distribution)}"
        )
    return _Margins(tuple(laws)), len(laws)


def expectation(
    function: Callable[..., Any],
    distribution: Any = None,
    *,
    paths: int | None = None,
    tolerance: float | None = None,
    max_seconds: float | None = None,
    source: RandomSource | None = None,
    transform: Transform | None = None,
    estimator: Estimator | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
) -> Result:
    """The mean of a function of random variables, with its standard error.

    Each variable is drawn by inversion, so every source and estimator applies. Tested against
    SciPy's moments and tail probabilities.

    Parameters
    ----------
    function : function
        Takes one array for each variable, and gives an array of values.
    distribution : optional
        A SciPy distribution, or anything with a ``ppf`` or ``icdf`` method; a list of these, which
        are independent; or a ``scipy.stats.multivariate_normal``. By default, one standard normal.
    paths, tolerance, max_seconds : optional
        As for :meth:`MonteCarloPricer.price`. A path is one point.
    source, transform, estimator, workers, executor : optional
        As for :class:`MonteCarloPricer`. A shift or direction refers to the independent normals
        behind the variables. A control is a function with its mean.

    Examples
    --------
    >>> tail = mc.expectation(lambda z: z >= 3, estimator=mc.ImportanceSampling())
    >>> round(tail.value, 5)
    0.00135
    """
    points, dimensions = _points_of(distribution)
    parts = _Integration.of(
        source=source, transform=transform, estimator=estimator, workers=workers, executor=executor
    )
    return parts.solve(
        function, points, dimensions, 1.0, Budget.checked(paths, tolerance, max_seconds)
    )
