"""Means and quantiles of independent groups of paths, from which any figure gets its error."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.numerics.normal import inverse_normal
from mcframe.randomness.base import RandomSource
from mcframe.risk.rule_noise import noise_from, widened
from mcframe.running.result import Result

_PLAIN_GROUPS, _MOST_KEPT, _EDGES = 64, 2**15, 512


def group_count(source: RandomSource) -> int:
    """Path ``p`` is in group ``p`` modulo this."""
    return source.replicates if source.low_discrepancy else _PLAIN_GROUPS


@attrs.frozen(eq=False)
class Groups:
    means: Array
    """The last axis is the group."""
    template: Result
    """With the run's paths, time, seed and notes."""
    gaps: Array | None = None
    """How the means move when exercise rules are fitted again. The last axis is the fit."""

    def part(self, k: int) -> Groups:
        return Groups(self.means[k], self.template, None if self.gaps is None else self.gaps[k])

    def summed(self, weights: Array) -> Groups:
        """One figure: the first rows, by date, times some weights."""

        def total(rows: Array) -> Array:
            return np.einsum("ij,ijk->k", weights, rows[: len(weights)])

        return Groups(
            total(self.means), self.template, None if self.gaps is None else total(self.gaps)
        )

    @staticmethod
    def mixed(terms: Sequence[tuple[float, Groups]]) -> Groups:
        """A weighted sum of runs on shared paths."""
        gaps = [weight * x.gaps for weight, x in terms if x.gaps is not None]
        means = np.sum([weight * x.means for weight, x in terms], axis=0)
        return Groups(means, terms[0][1].template, np.sum(gaps, axis=0) if gaps else None)

    def results(self, figure: Callable[[Array], Any]) -> tuple[Result, ...]:
        """Some function of the means, with the jackknife's error."""
        count, whole = self.means.shape[-1], self.means.mean(axis=-1)
        values = np.atleast_1d(figure(whole))
        errors = np.full(values.size, np.nan)
        if count > 1 and not math.isnan(self.template.stderr):
            without = [
                figure(whole + (whole - self.means[..., k]) / (count - 1)) for k in range(count)
            ]
            errors = np.atleast_1d(np.std(without, axis=0) * math.sqrt(count - 1))
        results = tuple(map(self.result, values, errors))
        if self.gaps is None:
            return results
        moved = [figure(whole + gap) - values for gap in np.moveaxis(self.gaps, -1, 0)]
        return tuple(map(with_noise, results, noise_from(moved)))

    def result(self, value: float, stderr: float, bias: float = 0.0) -> Result:
        return attrs.evolve(self.template, value=float(value), stderr=float(stderr), bias=bias)


def with_noise(result: Result, noise: float) -> Result:
    stderr, freedom = widened(result.stderr, result.degrees_of_freedom, noise)
    return attrs.evolve(result, stderr=float(stderr), degrees_of_freedom=float(freedom))


class Quantiles:
    """Of some rows. The first paths set the edges at which later ones are counted."""

    def __init__(self, groups: int) -> None:
        self._groups, self._kept, self._paths = groups, list[Array](), 0
        self._edges: Any = None
        self._below: Any = None
        self.trials: Sequence[Quantiles] = ()
        """Of a short run under the rules in use, and then under others."""

    def add(self, rows: Array) -> None:
        self._paths += rows.shape[1]
        if self._edges is not None:
            self._count(rows)
            return
        self._kept.append(rows)
        if self._paths > _MOST_KEPT:
            whole, self._kept = np.concatenate(self._kept, axis=1), []
            scores = inverse_normal((np.arange(whole.shape[1]) + 0.5) / whole.shape[1])
            inner = np.sort(whole, axis=1)[
                :,
                np.searchsorted(scores, np.linspace(scores[0], scores[-1], _EDGES)).clip(
                    max=scores.size - 1
                ),
            ]
            reach = (inner[:, -1:] - inner[:, :1]) * np.geomspace(0.005, 8, 24)
            self._edges = np.c_[inner[:, :1] - reach[:, ::-1], inner, inner[:, -1:] + reach]
            self._below = np.zeros((*self._edges.shape, self._groups))
            self._count(whole)

    def _count(self, rows: Array) -> None:
        """The paths at or below each edge. Of equal edges, the first has those strictly below."""
        for row, edges, below in zip(rows, self._edges, self._below, strict=True):
            opens_tie = np.r_[edges[:-1] == edges[1:], False] & np.r_[True, edges[:-1] != edges[1:]]
            cells = np.searchsorted(np.where(opens_tie, np.nextafter(edges, -np.inf), edges), row)
            codes = cells * self._groups + np.arange(row.size) % self._groups
            counts = np.bincount(codes, minlength=(edges.size + 1) * self._groups)
            below += counts.reshape(-1, self._groups)[:-1].cumsum(axis=0)

    def at(self, level: float) -> list[tuple[float, float, float]]:
        """Each row's quantile, its error by the groups' shares below it, and the rules' noise."""
        found = np.array(self._sampled_at(level))
        noise = np.zeros(len(found))
        if self.trials:
            own, *others = (np.array(x._sampled_at(level))[:, 0] for x in self.trials)
            noise = noise_from(others - own)
        return np.c_[found, noise].tolist()

    def _sampled_at(self, level: float) -> list[tuple[float, float]]:
        found, each = [], self._paths / self._groups
        for k in range(len(self._kept[0] if self._edges is None else self._edges)):
            if self._edges is None:
                row = np.concatenate([x[k] for x in self._kept])
                values, shares = np.sort(row), (np.arange(row.size) + 0.5) / row.size
                value = float(np.interp(level, shares, values))
                below = (row.reshape(-1, self._groups) <= value).mean(axis=0)
            else:
                values, shares = self._edges[k], self._below[k].sum(axis=1) / self._paths
                value = float(np.interp(level, shares, values))
                below = self._below[k][min(np.searchsorted(values, value), values.size - 1)] / each
            # Even points can put the same count in every group, which is still rounded.
            doubt = max(
                float(below.std(ddof=1)) if self._groups > 1 else np.nan, 0.3 / each
            ) / math.sqrt(self._groups)
            reach = min(3 * doubt, level, 1 - level)
            low, high = np.interp([level - reach, level + reach], shares, values)
            found.append((value, float((high - low) / (2 * reach) * doubt)))
        return found
