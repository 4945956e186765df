"""Size limits that turn a mistaken or hostile input into an error before memory is taken."""

from dataclasses import dataclass


class OverLimit(ValueError):
    """What the checks raise."""


@dataclass
class Limits:
    """Adjust by assignment, as in ``l0torch.limits.max_pixels = 2_000_000_000``."""

    max_pixels: int = 500_000_000
    """Pixels in one file, over all its pages."""
    max_kernel: int = 1025
    """Pixels along one side of a kernel."""

    def check_pixels(self, pixels: int) -> None:
        if pixels > self.max_pixels:
            raise OverLimit(
                f"{pixels:,} pixels are over the limit of {self.max_pixels:,}; "
                "raise it with --max-pixels or l0torch.limits.max_pixels."
            )

    def check_kernel(self, side: int) -> None:
        if side > self.max_kernel:
            raise OverLimit(
                f"A kernel {side:,} pixels across is over the limit of {self.max_kernel:,}; "
                "raise it with --max-kernel or l0torch.limits.max_kernel."
            )


limits = Limits()
