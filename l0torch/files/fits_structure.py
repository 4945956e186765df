"""Checks the sizes that a FITS file states, before astropy, which trusts them, opens it."""

import gzip
import math
import re
from pathlib import Path
from typing import Any

from l0torch.size_limits import limits

_BLOCK, _CARD = 2880, 80
_MOST_HEADER_BLOCKS = 10_000
_MOST_AXES = 999
_COUNT = re.compile(rb"(Z?NAXIS\d*|ZTILE\d+|[PG]COUNT|TFIELDS|BITPIX) *=([^/]*)", re.IGNORECASE)


def unpacked(path: Path) -> Any:
    """Open a file for reading, through gzip if it is compressed."""
    with path.open("rb") as file:
        is_packed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_packed else path.open("rb")


def check_sizes(file: Any) -> None:
    """Refuse a file whose HDUs have impossible sizes, are over the limit, or are cut short."""
    total = 0
    while (counts := _counts(file)) is not None:
        axes = [counts.get(f"NAXIS{n + 1}", 0) for n in range(counts.get("NAXIS", 0))]
        # Random groups, which interferometers write, mark themselves with a first axis of 0.
        axes = (
            axes[1:] if "GCOUNT" in counts and axes[:1] == [0] and "TFIELDS" not in counts else axes
        )
        numbers = counts.get("GCOUNT", 1) * (math.prod(axes) * bool(axes) + counts.get("PCOUNT", 0))
        size = numbers * abs(counts.get("BITPIX", 8)) // 8
        if "ZNAXIS" in counts:
            numbers = math.prod(counts.get(f"ZNAXIS{n + 1}", 0) for n in range(counts["ZNAXIS"]))
        elif "TFIELDS" in counts:
            numbers //= 8
        total += max(numbers, size // 8)
        limits.check_pixels(total)
        if size:
            file.seek(size - 1, 1)
            if not file.read(1):
                raise OSError("its data is cut short")
            file.read(-size % _BLOCK)
    file.seek(0)


def _counts(file: Any) -> dict[str, int] | None:
    """Read the next header, and return its cards that state sizes. None means the file's end."""
    counts: dict[str, int] = {}
    for number in range(_MOST_HEADER_BLOCKS):
        block = file.read(_BLOCK)
        if number == 0 and not block.strip(b"\0 \r\n"):
            return None
        if not block:
            raise OSError("a header is cut short")
        for card in (block[start : start + _CARD] for start in range(0, len(block), _CARD)):
            if card[:8].rstrip(b"\0 ") == b"END":
                if not {"BITPIX", "NAXIS"} <= counts.keys():
                    raise OSError("a header gives no size")
                return counts
            if found := _COUNT.match(card.lstrip()):
                key = found[1].decode().upper()
                value = _count(key, found[2].decode("latin-1").strip())
                if counts.setdefault(key, value) != value:
                    raise OSError(f"a header gives {key} twice")
    raise OSError("a header has no end")


def _count(key: str, text: str) -> int:
    is_whole = re.fullmatch(r"[+-]?\d+", text) is not None
    highest = _MOST_AXES if key in ("NAXIS", "ZNAXIS", "TFIELDS") else math.inf
    if not is_whole or not (key == "BITPIX" or 0 <= int(text) <= highest):
        raise OSError(f"its {key} is {text or 'blank'}")
    return int(text)
