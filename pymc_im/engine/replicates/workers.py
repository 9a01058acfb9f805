"""Run tasks that share one large context: here, in worker processes, or on a user's executor."""

import multiprocessing
import os
import signal
import sys
import threading
import time
import uuid
import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, nullcontext
from functools import cache, cached_property
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_im.upstream.executors import dask_client

CAN_FORK = sys.platform == "linux"
WORTH_A_POOL = 0.15 if CAN_FORK else 15.0  # seconds of work; a spawned worker imports PyMC
KEPT_CONTEXTS = 4  # by an executor's worker, which outlives a fit and may serve several at once
LARGEST_KEPT_BLOCK = 31 * 2**20  # glibc ignores freed blocks of 32 MiB or more

_contexts: OrderedDict[str, Any] = OrderedDict()
_contexts_lock = threading.Lock()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _keep_freed_memory() -> None:
    """Stop glibc from returning each batch's memory, which costs a tenth of a fit in page faults.

    It keeps free memory up to twice the largest block yet freed.
    """
    np.empty(LARGEST_KEPT_BLOCK, np.uint8)


@contextmanager
def quiet_numerics() -> Iterator[None]:
    """Use one BLAS thread, so sums round alike everywhere, and let infinities pass silently."""
    _keep_freed_memory()
    # In a forked worker, setting even the same limit restarts OpenBLAS's threads, which spin.
    pools = _thread_pools()
    threaded = [pool["filepath"] for pool in pools.info() if pool["num_threads"] != 1]
    with pools.select(filepath=threaded).limit(limits=1), np.errstate(all="ignore"):
        yield


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Hold back Ctrl-C, which Python would drop if it came during the hooks around a fork."""
    handler, held = signal.getsignal(signal.SIGINT), []
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: held.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if held:
        handler(*held[0])


@contextmanager
def _script_hidden() -> Iterator[None]:
    """Keep a spawned worker from running the user's script again, so that it needs no guard.

    The context has been pickled already, with the script's own functions in it by value.
    """
    script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _serve(function: Callable[[Any, Any], Any], token: str, packed: bytes | None, task: Any) -> Any:
    """Run a task on a worker, which unpacks each context only once."""
    with _contexts_lock:
        if token not in _contexts:
            _contexts[token] = cloudpickle.loads(packed)
            while len(_contexts) > KEPT_CONTEXTS:
                _contexts.popitem(last=False)
        context = _contexts[token]
    with quiet_numerics():
        return function(context, task)


def _start_worker(token: str, context: Any, packed: bytes | None) -> None:
    global _contexts_lock
    _contexts_lock = threading.Lock()
    _contexts[token] = context if packed is None else cloudpickle.loads(packed)
    # The parent handles Ctrl-C and ends the workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        os._exit(1)


class Workers:
    """Maps ``function(context, task)`` over tasks. Where a task runs never changes its result."""

    def __init__(self, context: Any, cores: int = 1, executor: Executor | None = None) -> None:
        self.context = context
        # A daemonic process, such as a Dask worker, may not have children.
        self._cores = 1 if multiprocessing.current_process().daemon else cores
        self._executor = executor
        self._pool: ProcessPoolExecutor | None = None
        self._token = uuid.uuid4().hex
        self._busy = 0.0

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        self._stop_pool()

    def map(
        self, function: Callable[[Any, Any], Any], tasks: Sequence[Any], is_long: bool = False
    ) -> Iterator[tuple[int, Any]]:
        """Yield each task's index and result, in the order of completion.

        Workers start once the first tasks show that they are worth it, or at once if the work
        `is_long` and they can be forked.
        """
        waiting = dict(enumerate(tasks))
        began, served = time.perf_counter(), 0
        while waiting and self._executor is None and self._pool is None:
            spent = time.perf_counter() - began
            in_sight = self._busy + spent / max(served, 1) * len(waiting)
            is_worth_it = in_sight > WORTH_A_POOL or is_long and CAN_FORK
            if self._cores > 1 and len(waiting) > 1 and is_worth_it:
                break
            index = next(iter(waiting))
            with quiet_numerics():
                result = function(self.context, waiting.pop(index))
            served += 1
            yield index, result
        self._busy += time.perf_counter() - began
        for last_try in (False, True):
            try:
                yield from self._distribute(function, waiting)
                return
            except BrokenProcessPool as error:
                self._stop_pool()
                if last_try or self._executor is not None:
                    raise RuntimeError(
                        "A worker process died, and its work could not be finished on a new one. "
                        "It may have run out of memory or crashed in a custom Op. Try cores=1."
                    ) from error

    def _distribute(
        self, function: Callable[[Any, Any], Any], waiting: dict[int, Any]
    ) -> Iterator[tuple[int, Any]]:
        if not waiting:
            return
        executor = self._executor or self._start_pool()
        packed = self._parcel if self._executor else None
        futures: dict[Future[Any], int] = {}
        try:
            with (
                warnings.catch_warnings(),
                nullcontext() if self._executor else _interrupts_deferred(),
                nullcontext() if self._executor or CAN_FORK else _script_hidden(),
            ):
                # Python warns of forking beside any thread; our workers touch no shared lock.
                warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
                for index, task in waiting.items():
                    futures[executor.submit(_serve, function, self._token, packed, task)] = index
            for future in as_completed(futures):
                result = future.result()
                del waiting[futures[future]]
                yield futures[future], result
        finally:
            if self._executor is not None:
                for future in futures:
                    future.cancel()

    @cached_property
    def _packed(self) -> bytes:
        return cloudpickle.dumps(self.context)

    @cached_property
    def _parcel(self) -> Any:
        """The context as it goes with each task. Dask fetches a future once for each worker."""
        client = dask_client(self._executor)
        if client is None:
            return self._packed
        # Unlike scattered data, a task's result is made again if its workers are lost.
        return client.submit(bytes, self._packed, key=f"pymc_im-model-{self._token}")

    def _start_pool(self) -> ProcessPoolExecutor:
        if self._pool is None:
            context, packed = (self.context, None) if CAN_FORK else (None, self._packed)
            self._pool = ProcessPoolExecutor(
                self._cores,
                multiprocessing.get_context("fork" if CAN_FORK else "spawn"),
                initializer=_start_worker,
                initargs=(self._token, context, packed),
            )
        return self._pool

    def _stop_pool(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            # Before Python 3.14 an executor has no public way to end a running task.
            for process in list((pool._processes or {}).values()):
                process.kill()
            pool.shutdown(wait=True, cancel_futures=True)
