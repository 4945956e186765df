"""Steering glibc's allocator, whose defaults cost a solve time and a large picture memory."""

import ctypes
import platform
from functools import cache

import torch


@cache
def keep_freed_memory() -> None:
    """It returns freed memory to the system unless it has seen a larger block freed, and
    faulting each temporary back in can cost more than the arithmetic. This one is never touched."""
    torch.empty(32_000_000, dtype=torch.uint8, device="cpu")


def return_freed_memory() -> None:
    """What one thread has freed is of no use to another."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
