"""Checks that a model, product, scheme, source, transform or estimator keeps its contract.

Each ``check_*`` function runs the class, returns a :class:`Report`, and raises
:class:`ConformanceError` with what to fix. :func:`cases` gives the same checks one by one, for
pytest. All draws are seeded, so an outcome repeats.
"""

from mcframe.testing.discretizations import check_discretization
from mcframe.testing.estimators import check_estimator
from mcframe.testing.models import check_model
from mcframe.testing.parametrize import cases
from mcframe.testing.products import check_product
from mcframe.testing.sources import check_source
from mcframe.testing.suite import ConformanceError, Report
from mcframe.testing.transforms import check_transform

__all__ = [
    "ConformanceError",
    "Report",
    "cases",
    "check_discretization",
    "check_estimator",
    "check_model",
    "check_product",
    "check_source",
    "check_transform",
]
