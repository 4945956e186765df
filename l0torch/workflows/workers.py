"""Restores files or pages in parallel, each on one thread of a forked process.

That is quicker than all threads on one picture, much of whose work is serial. The standard
library's pools cannot say which item killed a worker, and would lose the others with it.
"""

import multiprocessing
import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

import torch

from l0torch.reporting import RestorationWarning

T = TypeVar("T")
R = TypeVar("R")
Answer = tuple[Any, BaseException | None, list[Warning]]

_BYTES_PER_WORKER = 4e9
_ITEMS_AHEAD_PER_WORKER = 8


def workers_for(items: int, device: torch.device, wanted: int | None) -> int:
    """Return how many workers to fork: 1 if that is unsafe, or would leave most threads idle."""
    threads = torch.get_num_threads()
    if sys.platform != "linux" or device.type != "cpu" or multiprocessing.parent_process():
        return 1
    if wanted is not None:
        return min(wanted, items)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    count = max(min(items, threads, int(memory / _BYTES_PER_WORKER)), 1)
    return count if 2 * count >= threads else 1


def in_parallel(
    function: Callable[[T], R], items: Sequence[T], count: int
) -> Generator[Callable[[], R], None, None]:
    """Run ``function`` on the items in ``count`` processes, and yield one callable for each.

    They come in the items' order. Calling one returns, raises and warns as ``function(item)`` did.
    """
    if count <= 1:
        yield from (partial(function, item) for item in items)
        return
    pool = _Pool(lambda number: function(items[number]), count)
    try:
        for number in range(len(items)):
            last = min(number + count * _ITEMS_AHEAD_PER_WORKER, len(items))
            yield partial(_replayed, *pool.answer_to(number, last))
    finally:
        pool.close()


def _replayed(value: Any, error: BaseException | None, warned: list[Warning]) -> Any:
    for each in warned:
        warnings.warn(each, stacklevel=2)
    if error is not None:
        raise error
    return value


class _Pool:
    def __init__(self, function: Callable[[int], Any], count: int) -> None:
        self.function, self.count, self.started = function, count, 0
        self.processes: dict[Connection, Any] = {}
        self.busy: dict[Connection, int] = {}
        self.answers: dict[int, Answer] = {}

    def answer_to(self, number: int, last: int) -> Answer:
        """Wait for one item's answer, and meanwhile begin the items before ``last``."""
        while True:
            while self.started < last and len(self.busy) < self.count:
                pipe = next((p for p in self.processes if p not in self.busy), None) or self._fork()
                self.busy[pipe], self.started = self.started, self.started + 1
                with suppress(OSError):  # Its death is noticed when it is read.
                    pipe.send(self.busy[pipe])
            if number in self.answers:
                return self.answers.pop(number)
            ready: list[Any] = wait(list(self.busy))
            for pipe in ready:
                self.answers[self.busy[pipe]] = self._received(pipe)
                del self.busy[pipe]

    def close(self) -> None:
        for pipe, process in self.processes.items():
            pipe.close()
            if pipe in self.busy:
                process.terminate()
        for process in self.processes.values():
            process.join()

    def _received(self, pipe: Connection) -> Answer:
        try:
            answer: Answer = pickle.loads(pipe.recv_bytes())  # Written by our own worker.
            return answer
        except (EOFError, OSError):
            process = self.processes.pop(pipe)
            process.join()
            pipe.close()
            cause = (
                f"its process died with code {process.exitcode}; if memory ran out, try --jobs 1"
            )
            return None, RuntimeError(cause), []

    def _fork(self) -> Connection:
        ours, theirs = multiprocessing.Pipe()
        arguments = self.function, theirs, [ours, *self.processes]
        process = multiprocessing.get_context("fork").Process(target=_serve, args=arguments)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)
            process.start()
        theirs.close()
        self.processes[ours] = process
        return ours


def _serve(function: Callable[[int], Any], pipe: Connection, inherited: list[Connection]) -> None:
    """Answer until the parent closes the pipe or dies. Ctrl-C is the parent's to handle."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # So that a half-written file is removed.
    for each in inherited:
        each.close()
    torch.set_num_threads(1)
    with suppress(EOFError, OSError):
        while True:
            pipe.send_bytes(_answer(function, pipe.recv()))


def _answer(function: Callable[[int], Any], number: int) -> bytes:
    value, failure = None, None
    with warnings.catch_warnings(record=True) as caught:
        try:
            value = function(number)
        except (Exception, KeyboardInterrupt) as error:
            failure = _portable(error)
    return pickle.dumps((value, failure, list(map(_portable_warning, caught))))


def _portable_warning(caught: warnings.WarningMessage) -> Warning:
    is_ours = issubclass(caught.category, RestorationWarning)
    return (RestorationWarning if is_ours else UserWarning)(str(caught.message))


def _portable(error: BaseException) -> BaseException:
    try:
        copy: BaseException = pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return copy
