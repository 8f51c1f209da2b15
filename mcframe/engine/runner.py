"""Run blocks on workers, and merge them in a fixed order."""

from __future__ import annotations

import collections
import functools
import itertools
import math
import os
import pathlib
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import attrs
import numpy as np

from mcframe.engine.remote import Dispatch, capacity
from mcframe.engine.sampler import Sampler
from mcframe.engine.stopping import obey
from mcframe.errors import SimulationError
from mcframe.numerics.moments import Moments
from mcframe.randomness.base import RandomSource, Transform
from mcframe.randomness.noise import SourceNoise

T = TypeVar("T")

_FIRST_BLOCK = 2**15


@functools.cache
def cpu_quota(root: str = "/sys/fs/cgroup", listing: str = "/proc/self/cgroup") -> float:
    """The cores' worth of time that a container allows, under either version of cgroups."""

    def words(*path: Any) -> list[str]:
        try:
            return pathlib.Path(*path).read_text().split()
        except OSError:
            return []

    groups = (pathlib.PurePosixPath(line.split(":")[-1].lstrip("/")) for line in words(listing))
    quota = math.inf
    for group in {".", *(str(x) for own in groups for x in (own, *own.parents))}:
        old = [
            x
            for name in ("quota", "period")
            for x in words(root, "cpu", group, f"cpu.cfs_{name}_us")
        ]
        pair = words(root, group, "cpu.max") or old
        if len(pair) == 2 and all(x.isdigit() and int(x) for x in pair):
            quota = min(quota, int(pair[0]) / int(pair[1]))
    return quota


def available_cores() -> int:
    """The cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, cpu_quota()))


@functools.cache
def _keep_freed_memory() -> None:
    # glibc keeps freed memory only up to twice the largest array that it has seen freed.
    # Without this, each block's arrays go back to the system and are faulted in again.
    np.empty(31 * 2**20, dtype=np.uint8)


def split(samples: range, size: int) -> Iterator[range]:
    """Cut a range at the multiples of ``size``."""
    cuts = range((samples.start // size + 1) * size, samples.stop, size)
    edges = itertools.chain([samples.start], cuts, [samples.stop])
    return (range(a, b) for a, b in itertools.pairwise(edges) if b > a)


@attrs.frozen
class Job:
    """A sampler with its random numbers: all that a worker needs to compute any block."""

    sampler: Sampler
    source: RandomSource
    transform: Transform

    def _samples_in(self, paths: int) -> int:
        points = paths // self.sampler.paths_per_sample // self.source.replicates
        return self.source.replicates << (max(points, 1).bit_length() - 1)

    def blocks(self, samples: range) -> Iterator[range]:
        """Cut at fixed places. The first blocks are smaller, so that a short run has several."""
        full = self._samples_in(self.sampler.block_size)
        first = self._samples_in(min(self.sampler.block_size, _FIRST_BLOCK))
        turn = min(max(4 * first, samples.start), samples.stop)
        yield from split(range(samples.start, turn), first)
        yield from split(range(turn, samples.stop), full)

    def __call__(self, block: range) -> Moments:
        _keep_freed_memory()
        with np.errstate(all="ignore"):
            noise = SourceNoise(self.source, self.transform, block)
            moments = self.sampler.summarise(noise, self.source.replicates)
        if not np.isfinite(moments.mean).all():
            raise SimulationError(
                f"{type(self.sampler).__name__} gave a sample that is NaN or infinite, "
                f"among samples {block.start:,} to {block.stop:,}"
            )
        return moments


@attrs.frozen
class Runner:
    """Computes blocks on threads or an executor. The result does not depend on which.

    An :class:`Estimator` is handed one, for pilot runs.

    Parameters
    ----------
    workers : int, optional
        The number of threads.
    executor : Executor or Dask client, optional
        Where blocks are sent, in place of threads.
    deadline : float, optional
        When to stop waiting for an executor. The pricer sets it from ``max_seconds``.

    Examples
    --------
    >>> @attrs.frozen
    ... class Piloted(mc.Estimator):
    ...     def sampler(self, problem, runner):
    ...         source = problem.source.spawn("pilot")
    ...         pilot = runner.moments(problem, source, problem.transform, 4096)
    ...         print(pilot.count)
    ...         return problem
    >>> result = mc.MonteCarloPricer(market, models, estimator=Piloted()).price(call)
    4096
    """

    workers: int | None = None
    executor: Any = None
    deadline: float | None = attrs.field(default=None, kw_only=True)
    """On ``time.perf_counter``: when to stop waiting for an executor that has no workers."""

    def moments(
        self, sampler: Sampler, source: RandomSource, transform: Transform, samples: int
    ) -> Moments:
        """The mean and variance of a sampler's rows, over at least this many samples.

        Parameters
        ----------
        sampler : Sampler
            What is averaged.
        source : RandomSource
            Where the uniforms come from.
        transform : Transform
            How uniforms become normals.
        samples : int
            The least number of samples.
        """
        job = Job(sampler, source, transform)
        blocks = job.blocks(range(source.balanced(samples)))
        return functools.reduce(Moments.merged, self.map(job, blocks))

    def _capacity(self) -> int:
        return self.workers or capacity(self.executor) or available_cores()

    def map(self, task: Callable[[range], T], blocks: Iterable[range]) -> Iterator[T]:
        """``task(block)`` for each block, in order, with a bounded number in flight.

        Parameters
        ----------
        task : function
            From a range of paths to any result.
        blocks : iterable of range
            The paths of each call.
        """
        if self.executor is not None:
            with Dispatch.to(self.executor, task, self._capacity(), self.deadline) as dispatch:
                yield from _in_order(dispatch, blocks, _refreshed(lambda: 3 * self._capacity()))
            return
        workers, blocks = self.workers or available_cores(), iter(blocks)
        head = list(itertools.islice(blocks, 2))
        is_serial = isinstance(task, Job) and not task.sampler.gains_from_threads
        if workers == 1 or len(head) < 2 or is_serial:
            yield from map(task, itertools.chain(head, blocks))
            return
        # A pool for each call: one kept between calls would hang in a forked child.
        stop = threading.Event()
        with ThreadPoolExecutor(workers, "mcframe", obey, (stop,)) as pool:
            try:
                dispatch = Dispatch.to(pool, task, workers)
                yield from _in_order(dispatch, itertools.chain(head, blocks), lambda: 2 * workers)
            finally:
                stop.set()


def _refreshed(ask: Callable[[], int]) -> Callable[[], int]:
    """Asked again twice a second, so that the blocks in flight follow a cluster that grows."""
    cached = functools.lru_cache(maxsize=1)(lambda _: ask())
    return lambda: cached(int(2 * time.perf_counter()))


def _in_order(
    dispatch: Dispatch, blocks: Iterable[range], in_flight: Callable[[], int]
) -> Iterator[Any]:
    waiting: collections.deque[tuple[range, Any]] = collections.deque()

    def oldest() -> Any:
        result = dispatch.collect(*waiting[0])
        waiting.popleft()  # Only now, so that a block that failed is cancelled with the rest.
        return result

    try:
        for block in blocks:
            waiting.append((block, dispatch.submit(block)))
            if len(waiting) >= in_flight():
                yield oldest()
        while waiting:
            yield oldest()
    finally:
        for _, future in waiting:
            future.cancel()
