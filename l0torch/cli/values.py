"""Reading the values of flags. Like the parser, it needs only the standard library."""

import argparse
import math
from collections.abc import Callable

METHODS = {
    "epiht": "EPIHT",
    "unrolled": "UnrolledEPIHT",
    "epiht-ls": "EPIHTLS",
    "piht": "PIHT",
    "paiht": "PAIHT",
    "bcd": "BCD",
    "ppalm": "PPALM",
    "mdal": "MDAL",
    "3mg": "MemoryGradient",
    "ista": "ISTA",
    "fista": "FISTA",
    "apg": "APG",
    "admm": "ADMM",
    "split-bregman": "SplitBregman",
    "irls": "IRLS",
    "nonlinear-cg": "NonlinearCG",
}


def method(text: str) -> str:
    """A method's name here, or its class's name, in any case."""

    def plain(name: str) -> str:
        return name.lower().replace("-", "").replace("_", "")

    for name, solver in METHODS.items():
        if plain(text) in (plain(name), plain(solver)):
            return name
    raise argparse.ArgumentTypeError(f"{text!r} is none of {', '.join(METHODS)}")


def amount(text: str) -> float:
    numerator, _, denominator = text.partition("/")
    try:
        value = float(numerator) / float(denominator or 1)
    except (ValueError, ZeroDivisionError):
        value = math.nan
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number or fraction of at least 0")
    return value


def word_or_amount(*words: str) -> Callable[[str], str | float | None]:
    def read(text: str) -> str | float | None:
        if text.lower() in words:
            return None if text.lower() == "none" else text.lower()
        try:
            return amount(text)
        except argparse.ArgumentTypeError as error:
            raise argparse.ArgumentTypeError(f"{error}, nor {' or '.join(words)}") from error

    return read


def bounds(text: str) -> str | tuple[float | None, ...] | None:
    if text.lower() in ("auto", "none"):
        return None if text.lower() == "none" else "auto"
    if text.count(":") != 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not like 0:1, 0:, none or auto")
    return tuple(_signed_amount(part) if part else None for part in text.split(":"))


def _signed_amount(text: str) -> float:
    return -amount(text[1:]) if text.startswith("-") else amount(text)


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def positive(text: str) -> float:
    if not (value := amount(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not above 0")
    return value


def voxel(text: str) -> tuple[float, ...]:
    sides = numbers(text, ",")
    if len(sides) != 3 or not all(0 < side < math.inf for side in sides):
        raise argparse.ArgumentTypeError(f"{text!r} is not three lengths, like 0.3,0.1,0.1")
    return tuple(sides)


def numbers(text: str, separator: str) -> list[float]:
    """Empty unless all parts are numbers."""
    try:
        return [float(part) for part in text.split(separator)]
    except ValueError:
        return []
