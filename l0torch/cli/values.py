"""Reads the values of flags. Like the parser, it needs only the standard library."""

import argparse
import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from l0torch.workflows.names import (
    METHODS,
    PRETRAINED,
    is_fan,
    method_named,
    numbers,
    whole_if_possible,
)


def method(text: str) -> str:
    """Read a method's name, or its class's name, in any case."""
    if (name := method_named(text)) is None:
        raise argparse.ArgumentTypeError(f"{text!r} is none of {', '.join(METHODS)}")
    return name


def weights(text: str) -> str | Path:
    """Read a model's path. The word ``pretrained`` stays text, so ``./pretrained`` is a file."""
    return text if text == PRETRAINED else Path(text)


def amount(text: str) -> float:
    """Read a finite number of at least 0, which may be a fraction such as 3/255."""
    numerator, _, denominator = text.partition("/")
    try:
        value = float(numerator) / float(denominator or 1)
    except (ValueError, ZeroDivisionError):
        value = math.nan
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number or fraction of at least 0")
    return value


def word_or_amount(*words: str) -> Callable[[str], str | float | None]:
    """Return a reader of one of ``words`` or an ``amount``. The word "none" becomes None."""

    def read(text: str) -> str | float | None:
        if text.lower() in words:
            return None if text.lower() == "none" else text.lower()
        try:
            return amount(text)
        except argparse.ArgumentTypeError as error:
            raise argparse.ArgumentTypeError(f"{error}, nor {' or '.join(words)}") from error

    return read


def bounds(text: str) -> str | tuple[float | None, ...] | None:
    """Read ``LOW:HIGH``, where either side may be empty, or "auto" or "none"."""
    if text.lower() in ("auto", "none"):
        return None if text.lower() == "none" else "auto"
    if text.count(":") != 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not like 0:1, 0:, none or auto")
    return tuple(_signed_amount(part) if part else None for part in text.split(":"))


def _signed_amount(text: str) -> float:
    return -amount(text[1:]) if text.startswith("-") else amount(text)


def count(text: str) -> int:
    """Read a whole number of at least 1."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def positive(text: str) -> float:
    """Read an ``amount`` above 0."""
    if not (value := amount(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not above 0")
    return value


def fraction(text: str) -> float:
    """Read an ``amount`` from 0 to 1."""
    with suppress(argparse.ArgumentTypeError):
        if (value := amount(text)) <= 1:
            return value
    raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 to 1, such as 0.5")


def factor(text: str) -> float:
    """Read an upscaling factor of at least 1."""
    if (value := amount(text)) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} would shrink the picture; give at least 1")
    return whole_if_possible(value)


def voxel(text: str) -> tuple[float, ...]:
    """Read a voxel's sides, ``Z,Y,X``."""
    sides = numbers(text, ",")
    if len(sides) != 3 or not all(0 < side < math.inf for side in sides):
        raise argparse.ArgumentTypeError(f"{text!r} is not three lengths, like 0.3,0.1,0.1")
    return tuple(sides)


def fan(text: str) -> tuple[float, ...]:
    """Read a fan beam's lengths, ``SOURCE,DETECTOR`` or ``SOURCE,DETECTOR,PITCH``."""
    if not is_fan(lengths := numbers(text, ",")):
        raise argparse.ArgumentTypeError(f"{text!r} is not two or three lengths, like 410,143,0.2")
    return tuple(lengths)
