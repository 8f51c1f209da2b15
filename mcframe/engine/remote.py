"""Send a task to other processes once, and then only ranges of indices."""

from __future__ import annotations

import collections
import hashlib
import itertools
import pickle
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import attrs

from mcframe.errors import InputError, SimulationError
from mcframe.transport import has_cloudpickle, pack
from mcframe.validation import brief

_TASKS_KEPT = 4

# In each worker process: the last few tasks, with whatever they have worked out since loading.
_loaded: collections.OrderedDict[str, Callable[[range], Any]] = collections.OrderedDict()
_loading = threading.Lock()


def executor_like(name: str, value: Any) -> Any:
    """A check for an Executor or a Dask client."""
    if isinstance(value, type) or not callable(getattr(value, "submit", None)):
        raise InputError(
            f"{name} must be a concurrent.futures.Executor or a distributed.Client, "
            f"got {brief(value)}"
        )
    return value


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "scheduler_info")


def capacity(executor: Any) -> int | None:
    """How many blocks an executor can work on at once, if it says."""
    if _is_dask(executor):
        return sum(executor.nthreads().values())
    return getattr(executor, "_max_workers", None)


def _packed(task: Any) -> bytes:
    try:
        return pack(task)
    except Exception as error:
        hint = "" if has_cloudpickle() else ", or install cloudpickle"
        raise InputError(
            f"executor needs the market, models and products to be picklable, but: {error}. "
            f"Replace that part (a plugged-in curve by a Curve){hint}, or use threads"
        ) from error


class _NotLoaded:
    """A worker's answer when it has never seen the task."""


class Overdue(SimulationError):
    """A run's time is up, and its cluster has no worker."""


@attrs.frozen
class _Failed:
    """An error as a result: if raised, it would lose its class to a cause that cannot be sent."""

    error: Exception
    trace: str

    @classmethod
    def of(cls, error: Exception) -> _Failed:
        trace = "".join(traceback.format_exception(error))
        try:
            return cls(pickle.loads(pickle.dumps(error)), trace)
        except Exception:
            return cls(SimulationError(f"{type(error).__name__}: {error}"), trace)


def _compute(key: str, packed: bytes | None, block: range) -> Any:
    with _loading:
        if key not in _loaded:
            if packed is None:
                return _NotLoaded()
            try:
                _loaded[key] = pickle.loads(packed)
            except Exception as error:
                raise SimulationError(
                    f"a worker could not load the job: {type(error).__name__}: {error}. Every "
                    "module that the models and products come from must be installed there"
                ) from None
            if len(_loaded) > _TASKS_KEPT:
                _loaded.popitem(last=False)
        task = _loaded[key]
    try:
        return task(block)
    except Exception as error:
        return _Failed.of(error)


@attrs.define
class Dispatch:
    """Submits one task's blocks to an executor. ``collect`` must be used to read each result."""

    submit: Callable[[range], Any]
    resubmit: Callable[[range], Any] | None = None
    shared: Any = None
    """On Dask, the future that holds the task."""
    is_overdue: Callable[[], bool] | None = None

    def __enter__(self) -> Dispatch:
        return self

    def __exit__(self, *_: object) -> None:
        if self.shared is not None:
            self.shared.cancel()

    @classmethod
    def to(
        cls,
        executor: Any,
        task: Callable[[range], Any],
        workers: int,
        deadline: float | None = None,
    ) -> Dispatch:
        if isinstance(executor, ThreadPoolExecutor):
            return cls(lambda block: executor.submit(task, block))
        packed = _packed(task)
        key = hashlib.sha256(packed).hexdigest()
        if _is_dask(executor):
            # A task's result, not scattered data: Dask can make it again if its worker dies.
            shared = executor.submit(bytes, packed, pure=False)
            return cls(
                lambda block: executor.submit(_compute, key, shared, block, pure=False),
                shared=shared,
                is_overdue=None if deadline is None else (
                    lambda: time.perf_counter() > deadline and not capacity(executor)
                ),
            )  # fmt: skip
        # A plain executor cannot address its workers, so any that missed the first round asks.
        parcels = itertools.chain([packed] * workers, itertools.repeat(None))
        return cls(
            lambda block: executor.submit(_compute, key, next(parcels), block),
            lambda block: executor.submit(_compute, key, packed, block),
        )

    def _result(self, future: Any) -> Any:
        while self.is_overdue:
            try:
                return future.result(timeout=0.1)
            except TimeoutError:
                if self.is_overdue():
                    raise Overdue("max_seconds has passed, and the cluster has no worker") from None
        return future.result()

    def collect(self, block: range, future: Any) -> Any:
        result = self._result(future)
        if self.resubmit and isinstance(result, _NotLoaded):
            result = self.resubmit(block).result()
        if isinstance(result, _Failed):
            raise result.error from RuntimeError(f"on a worker:\n{result.trace}")
        return result
