"""Holds shared constants, and caches tensors that depend on no data, such as filters and grids.

Each tensor is made on the host and sent once, since on a GPU making it again would cost a launch
for each of its operations.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, Concatenate, ParamSpec

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor

from l0torch.devices import on_the_host
from l0torch.tracing import is_capturing, needs_plain_operations

P = ParamSpec("P")

MOST_CHANNELS = 4
"""The longest axis that is taken for channels, as in RGBA, when an array's layout is inferred."""

_REAL = {torch.complex64: torch.float32, torch.complex128: torch.float64}
_BYTES_PER_ENTRY = 1024


class _Cache:
    """Keeps the most recently used tensors, up to a number of bytes. Threads may share it."""

    def __init__(self, most_bytes: int = 2**26) -> None:
        self._tensors: OrderedDict[Hashable, Tensor] = OrderedDict()
        self._most_bytes, self._bytes, self._lock = most_bytes, 0, threading.Lock()

    def get(self, key: Hashable) -> Tensor | None:
        with self._lock:
            if key in self._tensors:
                self._tensors.move_to_end(key)
            return self._tensors.get(key)

    def put(self, key: Hashable, value: Tensor) -> None:
        if value.nbytes > self._most_bytes // 2:  # It would drive out all the others.
            return
        with self._lock:
            if key not in self._tensors:  # Another thread may have made it too.
                self._tensors[key] = value
                self._bytes += value.nbytes + _BYTES_PER_ENTRY
            while self._bytes > self._most_bytes:
                self._bytes -= self._tensors.popitem(last=False)[1].nbytes + _BYTES_PER_ENTRY


_recent = _Cache()
_captured: dict[int, Tensor] = {}
"""A CUDA graph reads these whenever it is replayed, so they are never freed."""


def device_constant(make: Callable[P, Tensor]) -> Callable[Concatenate[Tensor, P], Tensor]:
    """Turn ``make(*arguments)`` into ``get(like, *arguments)``, which caches its results.

    ``make`` runs on the CPU, and its arguments are hashable. The result has the device and the
    precision of ``like``, and must not be changed in place.
    """

    @wraps(make)
    def get(like: Tensor, /, *arguments: P.args, **keywords: P.kwargs) -> Tensor:
        assert not keywords, "The arguments are the cache's key, so give them by position."
        key = make, arguments, like.dtype, like.device
        if needs_plain_operations() or like.is_meta or isinstance(like, FakeTensor):
            return _made(*key)
        found = _recent.get(key)
        if found is None:
            with torch.inference_mode(False):  # Autograd could not save an inference tensor.
                found = _made(*key)
            if not is_capturing(like):  # The copy would have been recorded, and not made.
                _recent.put(key, found)
        if is_capturing(like):
            _captured[id(found)] = found
        return found

    return get


def _made(
    make: Callable[..., Tensor], arguments: Any, dtype: torch.dtype, device: torch.device
) -> Tensor:
    with on_the_host():
        value = make(*arguments)
    if value.is_floating_point():
        value = value.to(_REAL.get(dtype, dtype))
    return value.to(device, non_blocking=True)
