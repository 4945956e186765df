"""Size limits that turn a mistaken or hostile input into an error before memory is taken."""

from dataclasses import dataclass


class OverLimit(ValueError):
    """The error raised for an input that is larger than a limit allows."""


@dataclass
class Limits:
    """The size limits turn an oversized file or kernel into an error before memory is taken.

    ``l0torch.limits`` is the instance in force. Change it by assignment.

    Args:
        max_pixels: The most pixels in one file, over all its pages.
        max_kernel: The most pixels along one side of a kernel.

    Example:
        >>> import l0torch as l0
        >>> before, l0.limits.max_kernel = l0.limits.max_kernel, 9
        >>> l0.Blur.disk(5)
        Traceback (most recent call last):
        l0torch.size_limits.OverLimit: A kernel 11 pixels across is over the limit of 9; ...
        >>> l0.limits.max_kernel = before
    """

    max_pixels: int = 500_000_000
    max_kernel: int = 1025

    def check_pixels(self, pixels: int) -> None:
        """Raise ``OverLimit`` if there are more ``pixels`` than ``max_pixels``."""
        if pixels > self.max_pixels:
            raise OverLimit(
                f"{pixels:,} pixels are over the limit of {self.max_pixels:,}; "
                "raise it with --max-pixels or l0torch.limits.max_pixels."
            )

    def check_kernel(self, side: int) -> None:
        """Raise ``OverLimit`` if a kernel's ``side`` is longer than ``max_kernel``."""
        if side > self.max_kernel:
            raise OverLimit(
                f"A kernel {side:,} pixels across is over the limit of {self.max_kernel:,}; "
                "raise it with --max-kernel or l0torch.limits.max_kernel."
            )


limits = Limits()
