"""Tunes glibc's allocator, which only the owner of a process should do."""

import ctypes
import os
import platform

from l0torch.pipeline.allocator import LARGEST_REUSED_BLOCK

_KEPT_FOR_NETWORKS = 256_000_000
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def keep_more_freed_memory() -> None:
    """Raise glibc's trim threshold from 64 MB, which is less than one network stage frees."""
    is_set_by_user = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not is_set_by_user:
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, LARGEST_REUSED_BLOCK)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_FOR_NETWORKS)
