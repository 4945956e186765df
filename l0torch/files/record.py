"""Defines ``Format``, the record that describes one file format."""

import enum
import importlib.util
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from l0torch.files.page import Page, SizeCheck

SIGNATURE_BYTES = 256


class Holds(enum.Flag):
    """Lists what a format can store beyond one opaque, grey or RGB picture of 8 bits."""

    NOTHING_MORE = 0
    ALPHA = enum.auto()
    SIXTEEN_BITS = enum.auto()
    FRAMES = enum.auto()
    """The timed frames of an 8-bit animation."""
    STILL = enum.auto()
    """An untimed picture before the frames."""
    ARRAYS = enum.auto()
    """Any type of number, in any number of channels and of equal pages."""
    MIXED_PAGES = enum.auto()
    """Pages that differ in size or channels."""


@dataclass(frozen=True)
class Extra:
    """An optional dependency: the extra that installs it, and the module that it brings."""

    name: str
    module: str


@dataclass(frozen=True)
class Format:
    """Describes how files of one format are recognised, read and written."""

    name: str
    suffixes: tuple[str, ...]
    signature: bytes
    """A regular expression that matches the start of a file."""
    read: Callable[[Path, SizeCheck], list[Page]] | None = None
    """The reader, which returns a file's pages. It calls the size check before it decodes them."""
    encode: Callable[[list[Page], str], bytes] | None = None
    """The writer, which returns a file's bytes from its pages and name; None if there is none."""
    confirms: Callable[[Path], bool] | None = None
    """A further test of a file that has the signature, where the signature is not enough."""
    precedence: int = 0
    """The order in which formats are tried, highest first, for those that share a signature."""
    extra: Extra | None = None
    remedy: str | None = None
    """What to do instead, for a format that has no reader."""
    written_as: str = ".tif"
    """The suffix of its outputs in a folder, if it has no writer."""
    holds: Holds = Holds.NOTHING_MORE
    metadata: tuple[str, ...] = ()
    """The fields of ``Page`` that the writer stores."""
    dots_per_inch: tuple[float, float] = (0, 0)
    """The range of resolutions that the writer stores."""
    longest_metadata: float = float("inf")
    """The most bytes that the writer stores of EXIF, of XMP, of IPTC and of a comment."""

    def matches(self, head: bytes, path: Path) -> bool:
        """Return True if a file that starts with ``head`` is of this format."""
        has_signature = re.match(self.signature, head, re.DOTALL) is not None
        return has_signature and (self.confirms is None or self.confirms(path))

    def obstacle(self) -> str | None:
        """Return why the format cannot be read here, with the remedy, or None if it can."""
        if self.read is None:
            return f"{self.name} is not read; {self.remedy}"
        if self.extra is None or importlib.util.find_spec(self.extra.module) is not None:
            return None
        return (
            f"{self.name} needs the extra {self.extra.name!r}; "
            f'in a clone of l0torch, run pip install ".[{self.extra.name}]"'
        )
