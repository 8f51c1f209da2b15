"""The checks one by one, for a test runner."""

from __future__ import annotations

import unittest
from collections.abc import Callable
from typing import Any

from mcframe.contracts.product import Product
from mcframe.dynamics.base import Discretization, Model
from mcframe.errors import InputError
from mcframe.estimators.base import Estimator
from mcframe.randomness.base import RandomSource, Transform
from mcframe.testing.discretizations import DiscretizationSuite
from mcframe.testing.estimators import EstimatorSuite
from mcframe.testing.models import model_suite
from mcframe.testing.products import ProductSuite
from mcframe.testing.sources import SourceSuite
from mcframe.testing.suite import Suite
from mcframe.testing.transforms import TransformSuite
from mcframe.validation import brief

_SUITES: dict[type, Callable[..., Suite]] = {
    Model: model_suite,
    Product: ProductSuite,
    Discretization: DiscretizationSuite,
    RandomSource: SourceSuite,
    Transform: TransformSuite,
    Estimator: EstimatorSuite,
}


def _case(suite: Suite, name: str) -> Callable[[], None]:
    def case() -> None:
        if reason := suite.run(name).skipped.get(name):
            raise unittest.SkipTest(reason)

    case.__name__ = case.__qualname__ = f"{type(suite.subject).__name__}-{name}"
    return case


def cases(component: Any, *arguments: Any, **options: Any) -> list[Callable[[], None]]:
    """Each check of a component as a named function, so that pytest reports them one by one.

    A case raises :class:`ConformanceError` if it fails, and :class:`unittest.SkipTest`, which
    pytest reports as a skip, if it does not apply. Nothing runs until it is called::

        @pytest.mark.parametrize("case", mc.testing.cases(MyModel(0.2)))
        def test_my_model(case):
            case()

    Parameters
    ----------
    component : Model, Product, Discretization, RandomSource, Transform or Estimator
        An instance of the class to check.
    *arguments, **options
        As for its ``check_*`` function.

    Examples
    --------
    >>> [case.__name__ for case in mc.testing.cases(call, pricer)][:2]
    ['European-runs', 'European-repeats']
    """
    for kind, build in _SUITES.items():
        if isinstance(component, kind):
            suite = build(component, *arguments, **options)
            return [_case(suite, name) for name in suite.names()]
    kinds = ", ".join(kind.__name__ for kind in _SUITES)
    raise InputError(f"component must be an instance of one of {kinds}, got {brief(component)}")
