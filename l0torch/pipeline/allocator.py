"""Steering glibc's allocator, whose defaults cost a solve time and a large picture memory."""

import ctypes
import os
import platform
from functools import cache

import torch

LARGEST_REUSED_BLOCK = 32_000_000
_KEPT_FOR_NETWORKS = 256_000_000
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


@cache
def keep_freed_memory() -> None:
    """It returns freed memory to the system unless it has seen a larger block freed, and
    faulting each temporary back in can cost more than the arithmetic. This one is never touched."""
    torch.empty(LARGEST_REUSED_BLOCK, dtype=torch.uint8, device="cpu")


@cache
def keep_more_freed_memory() -> None:
    """A stage of the network frees more at once than the 64 MB that are kept otherwise."""
    is_set_by_user = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not is_set_by_user:
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, LARGEST_REUSED_BLOCK)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_FOR_NETWORKS)


def return_freed_memory() -> None:
    """What one thread has freed is of no use to another."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
