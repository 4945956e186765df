"""What solvers need to know about a frame."""

from torch import Tensor, nn


class Frame(nn.Module):
    """A linear map W from images ``(..., H, W)`` to coefficients ``(..., bands, H, W)``."""

    tight: bool = True
    """Whether WᵀW = I."""
    redundant: bool = True
    """Whether there are more coefficients than pixels."""
    group_size: int = 1
    """How many consecutive bands a grouped penalty joins."""
    axes: int = 2
    """Those that it transforms: 3 for volumes ``(..., D, H, W)``."""

    def for_axes(self, axes: int) -> "Frame":
        """The same kind of frame for images or for volumes."""
        if axes != self.axes:
            raise ValueError(
                f"{type(self).__name__} has no {axes}-D form; use Framelet or DCTFrame."
            )
        return self

    def forward(self, image: Tensor) -> Tensor:
        """The coefficients."""
        raise NotImplementedError

    def adjoint(self, coefficients: Tensor) -> Tensor:
        """The exact transpose of ``forward``."""
        raise NotImplementedError

    def level_of(self, image: Tensor) -> Tensor:
        """Each coefficient's level, from 1, or 0 where it is not penalised; it broadcasts."""
        raise NotImplementedError

    def dual(self) -> "Frame":
        """The frame whose ``adjoint`` inverts this one's ``forward``."""
        return self


class NoFrame(Frame):
    """For an unknown that is sparse as it stands."""

    redundant = False

    def forward(self, image: Tensor) -> Tensor:
        return image

    def adjoint(self, coefficients: Tensor) -> Tensor:
        return coefficients

    def level_of(self, image: Tensor) -> Tensor:
        return image.new_ones(())
