"""Numba, set up once: disk cache, fall-backs and thread safety."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numba
import torch

from l0torch.reporting import logger

_IMPORTING_PROCESS = os.getpid()
_pool_in_use = threading.Lock()
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy"}


class _OptionalCache:
    """Wraps Numba's disk cache, so that a full disk or a damaged entry costs only a compilation."""

    def __init__(self, cache: Any) -> None:
        self._inner = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def load_overload(self, *arguments: Any) -> Any:
        return self._attempt(self._inner.load_overload, *arguments)

    def save_overload(self, *arguments: Any) -> None:
        self._attempt(self._inner.save_overload, *arguments)

    def _attempt(self, action: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return action(*arguments)
        except Exception as error:  # A damaged entry can raise anything.
            logger.info("The cache of compiled kernels was not used: %r", error)
            # The index is written first, and would otherwise point to an older kernel's file.
            with suppress(OSError):
                self._inner.flush()
            return None


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return ``numba.njit`` with a disk cache if some folder is writable, and else without."""
    options = _OPTIONS | options

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            kernel: Any = numba.njit(cache=True, **options)(function)
        except (RuntimeError, OSError):
            return numba.njit(**options)(function)
        if hasattr(kernel, "_cache"):  # It has none if Numba is turned off.
            kernel._cache = _OptionalCache(kernel._cache)
        return kernel

    return decorate


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernels call, and that allocates nothing.

    It counts no references to arrays, which would make some loops several times slower.
    """
    bare: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(forceinline=True, **_OPTIONS, **bare)(function)


@contextmanager
def usable_threads() -> Iterator[int]:
    """Lend Numba's thread pool, at PyTorch's thread count; yield 1 where the pool is unsafe.

    Its OpenMP layer aborts after a fork and its workqueue layer on concurrent calls, so a
    forked child, and any caller who finds the pool taken, runs the serial kernel.
    """
    wanted = torch.get_num_threads()
    if wanted == 1 or os.getpid() != _IMPORTING_PROCESS or not _pool_in_use.acquire(False):
        yield 1
        return
    try:
        threads = min(wanted, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
        numba.set_num_threads(threads)
        if torch.get_num_threads() != wanted:  # Starting the pool resets OpenMP's count.
            torch.set_num_threads(wanted)
        yield threads
    finally:
        _pool_in_use.release()
