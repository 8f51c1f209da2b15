"""The interface for estimators, and the plain one."""

from __future__ import annotations

from abc import ABC, abstractmethod

import attrs

from mcframe.engine.runner import Job, Runner
from mcframe.engine.sampler import Problem, Sampler
from mcframe.running.budget import Budget, run_to_budget
from mcframe.running.estimate import Estimate


class Estimator(ABC):
    """A way to get an expectation from paths. It works with any model and any product.

    A subclass turns the problem's plain samples into better ones with the same mean. The
    framework does the blocks, the workers, the stopping rule and the error bar.

    Examples
    --------
    >>> pricer = mc.MonteCarloPricer(market, models, estimator=mc.Antithetic(inner=mc.Plain()))
    """

    @abstractmethod
    def sampler(self, problem: Problem, runner: Runner) -> Sampler:
        """The sampler to average. An unsound pairing raises :class:`InputError` here.

        A pilot run takes its draws from ``problem.source.spawn(...)``, so that it biases nothing.

        Parameters
        ----------
        problem : Problem
            What is to be estimated.
        runner : Runner
            Computes any pilot run on the pricer's workers.
        """

    def estimate(self, problem: Problem, budget: Budget, runner: Runner) -> Estimate:
        """Run the sampler to the budget.

        :meta private:
        """
        sampler = self.sampler(problem, runner)
        sampler = problem.alone() if sampler is problem else sampler
        job = Job(sampler, problem.source, problem.transform)
        return run_to_budget(job, problem, budget, runner)


@attrs.frozen
class Plain(Estimator):
    """The mean over paths: the default estimator.

    Examples
    --------
    >>> pricer = mc.MonteCarloPricer(market, models, estimator=mc.Plain())
    """

    def sampler(self, problem: Problem, runner: Runner) -> Sampler:
        return problem
