"""Holds the names of methods and results. It needs no PyTorch, since ``--help`` imports it."""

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
PRETRAINED = "pretrained"
"""The word that stands for the shipped weights, where a model's file is asked for."""
ENDINGS = {
    "deblur": "deblurred",
    "denoise": "denoised",
    "inpaint": "inpainted",
    "upscale": "upscaled",
}
"""The word that each picture task adds to an input's name, if no output is named."""


def method_named(text: str) -> str | None:
    """Return the key of ``METHODS`` for a method's name or its class's, in any case, or None."""

    def plain(name: str) -> str:
        return name.lower().replace("-", "").replace("_", "")

    matches = (key for key, name in METHODS.items() if plain(text) in (plain(key), plain(name)))
    return next(matches, None)


def numbers(text: str, separator: str) -> list[float]:
    """Split text into numbers. The list is empty unless every part is one."""
    try:
        return [float(part) for part in text.split(separator)]
    except ValueError:
        return []


def whole_if_possible(value: float) -> float:
    """Return 2.0 as 2, so that a header's whole numbers stay whole when they are multiplied."""
    return int(value) if value.is_integer() else value


def printable(text: str) -> str:
    """Return text with an escape for each character that would not show as itself."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def is_fan(lengths: tuple[float, ...] | list[float]) -> bool:
    """Return True for a valid fan: a source distance, a detector distance, and perhaps a pitch.

    Only the detector distance may be 0.
    """
    are_lengths = all(0 <= each < float("inf") for each in lengths)
    return len(lengths) in (2, 3) and are_lengths and 0 not in lengths[::2]
