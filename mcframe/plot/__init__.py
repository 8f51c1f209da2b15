"""Pictures of paths, prices and fits. They need matplotlib: install ``mcframe[plot]``.

Each function draws on ``ax``, or else on a new pyplot figure, and returns the Axes.
"""

from mcframe.plot.draws import path_fan, payoff_distribution, points
from mcframe.plot.exercise import exercise_boundary
from mcframe.plot.reports import convergence, multilevel, smile
from mcframe.plot.risk import exposure, ladder, vega_map

__all__ = [
    "convergence",
    "exercise_boundary",
    "exposure",
    "ladder",
    "multilevel",
    "path_fan",
    "payoff_distribution",
    "points",
    "smile",
    "vega_map",
]
