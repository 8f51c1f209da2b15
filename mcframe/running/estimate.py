"""From moments to values with honest error bars."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array
from mcframe.engine.pricing import PricingProblem
from mcframe.engine.runner import Job
from mcframe.engine.sampler import Problem, Sampler
from mcframe.numerics.moments import Moments
from mcframe.running.result import Result

FEW_PAID = 30


class PerOutput(tuple[Any, ...]):
    """A diagnostic with one entry for each output. A result shows its own."""


class Reviewer(Sampler):
    """A sampler that knows more of its error than the moments of its outputs say."""

    def review(self, estimate: Estimate, moments: Moments) -> Estimate:
        """The estimate with that knowledge added."""
        return estimate


@attrs.frozen(kw_only=True)
class Estimate:
    """An estimator's answer, with one entry for each output of the problem."""

    values: Array
    stderrs: Array
    paths: int
    degrees_of_freedom: float = math.inf
    freedoms: Array | None = None
    """In place of that, one for each output."""
    skewness: Array | None = None
    diagnostics: Mapping[str, Any] = attrs.Factory(dict)
    notes: Mapping[int | None, str] = attrs.Factory(dict)
    """By output; the key None is for all of them."""
    resume: Callable[[Any], Estimate] | None = None
    """Carries the run on to a new budget."""

    @classmethod
    def from_moments(
        cls, moments: Moments, job: Job, problem: Problem, resume: Any = None
    ) -> Estimate:
        """The mean of each output, with the error bar that the source allows."""
        wanted, source = slice(problem.outputs), job.source
        spread, skewness = (moments.high - moments.low)[wanted], None
        notes: dict[int | None, str] = {}
        if not source.has_error_bar:
            stderrs, freedom = np.full(problem.outputs, np.nan), 0
        elif not source.low_discrepancy:
            stderrs, freedom = np.sqrt(moments.variance[wanted] / moments.count), moments.count - 1
        else:
            stderrs, skewness = _replicate_errors(moments.replicate_means[wanted])
            # Replicates of a digital can all count the same paths, yet be off by up to one path.
            one_path = spread / moments.count
            if np.count_nonzero(stderrs < one_path):
                stderrs = np.where(stderrs <= 1e-9 * one_path, one_path, stderrs)
                suspects = np.flatnonzero(stderrs < one_path).tolist()
                if suspects and isinstance(problem, PricingProblem):
                    steps = np.minimum(problem.payoff_steps(suspects), spread)
                    stderrs = np.maximum(stderrs, steps / moments.count)
            freedom = source.replicates - 1
        counts = moments.nonzero[wanted]
        is_odd = (spread == 0) | (counts < FEW_PAID) | (not source.has_error_bar)
        for output in is_odd.nonzero()[0].tolist():
            paid = counts[output]
            if spread[output] == 0 and (
                output >= problem.believed_from or problem.is_certain(output)
            ):
                stderrs[output] = 0.0
            elif paid == 0:
                stderrs[output] = np.inf
                notes[output] = (
                    "no path paid, so the error is unknown; if it can pay, try ImportanceSampling()"
                )
            elif not source.has_error_bar:
                notes[output] = f"no error bar: {source!r} has no independent replicates"
            elif paid < min(FEW_PAID, moments.count / 2):
                notes[output] = f"only {paid:.0f} samples paid, so the error bar is unreliable"
            elif spread[output] == 0:
                notes[output] = "every sample was the same; a rare outcome may have been missed"
        estimate = cls(
            values=moments.mean[wanted],
            stderrs=stderrs,
            paths=moments.count * job.sampler.paths_per_sample,
            degrees_of_freedom=freedom,
            skewness=skewness,
            diagnostics=job.sampler.diagnostics(moments),
            notes=notes,
            resume=resume,
        )
        sampler = job.sampler
        return sampler.review(estimate, moments) if isinstance(sampler, Reviewer) else estimate

    def noting(self, note: str, output: int | None = None) -> Estimate:
        """This estimate with one more note, on one output or on all."""
        joined = "; ".join(filter(None, [self.notes.get(output), note]))
        return attrs.evolve(self, notes={**self.notes, output: joined})

    def result(self, output: int, seed: int, seconds: float, **diagnostics: Any) -> Result:
        """One output, as users see it."""
        notes = [self.notes[key] for key in (output, None) if key in self.notes]
        notes += ["expired"] if diagnostics.get("expired") else []
        return Result(
            value=float(self.values[output]) + 0.0,
            stderr=float(self.stderrs[output]),
            paths=self.paths,
            seconds=seconds,
            seed=seed,
            diagnostics={
                **{
                    key: fact[output] if isinstance(fact, PerOutput) else fact
                    for key, fact in self.diagnostics.items()
                },
                **diagnostics,
                "no_path_paid": math.isinf(self.stderrs[output]) and not self.values[output],
            },
            notes=tuple(notes),
            degrees_of_freedom=(
                self.degrees_of_freedom if self.freedoms is None else float(self.freedoms[output])
            ),
            skewness=0.0 if self.skewness is None else float(self.skewness[output]),
        )


def _replicate_errors(means: Array) -> tuple[Array, Array]:
    """The standard error of each row's mean, and the skewness of its entries."""
    count = means.shape[1]
    centred = means - means[:, :1]
    centred -= centred.sum(axis=1, keepdims=True) / count
    deviation = np.sqrt((centred * centred).sum(axis=1) / (count - 1))
    scaled = centred / (deviation + (deviation == 0))[:, None]
    skewness = (scaled * scaled * scaled).sum(axis=1) * (count / max((count - 1) * (count - 2), 1))
    return deviation / math.sqrt(count), skewness
