"""The decimated wavelet transform."""

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.batch import constant
from l0torch.frames.base import Frame


class Wavelet(Frame):
    """This frame is the periodic, decimated wavelet transform, with any filters of PyWavelets.

    Each level filters the rows and columns of the last low-pass block, and keeps every other
    sample. The coefficients are one band of the image's size, in Mallat's layout. Along an axis of
    odd length the last sample passes through unpenalised, so every size is invertible. A
    biorthogonal transform is not tight: ``adjoint`` is its transpose and ``inverse`` its inverse.

    Args:
        name: One of ``pywt.wavelist(kind="discrete")``, such as ``"haar"`` or ``"db4"``.
        levels: The number of levels, at least 1.

    References:
    S. G. Mallat, "A theory for multiresolution signal decomposition: the wavelet representation",
        IEEE Transactions on Pattern Analysis and Machine Intelligence 11(7), 674–693, 1989.

    Example:
        >>> import torch
        >>> import l0torch as l0
        >>> l0.Wavelet("haar", levels=1)(torch.tensor([[1.0, 2.0], [3.0, 5.0]]))
        tensor([[[ 5.5000, -1.5000],
                 [-2.5000,  0.5000]]])
    """

    redundant = False

    def __init__(self, name: str = "bior6.8", levels: int = 3) -> None:
        import pywt

        super().__init__()
        if name not in pywt.wavelist(kind="discrete"):
            raise ValueError(f"{name!r} is none of pywt.wavelist(kind='discrete').")
        if levels != int(levels) or levels < 1:
            raise ValueError(f"levels must be a whole number of at least 1, not {levels}.")
        wavelet = pywt.Wavelet(name)
        self.name, self.levels, self.tight = name, int(levels), wavelet.orthogonal
        self.filters = [wavelet.dec_lo[::-1], wavelet.dec_hi[::-1]]
        self.dual_filters = [wavelet.rec_lo, wavelet.rec_hi]

    def extra_repr(self) -> str:
        return f"{self.name!r}, levels={self.levels}"

    def forward(self, image: Tensor) -> Tensor:
        out = image.clone()
        for height, width in self._sizes(image):
            block = out[..., :height, :width]
            out[..., :height, :width] = self._split(self._split(block).mT).mT
        return out[..., None, :, :]

    def adjoint(self, coefficients: Tensor) -> Tensor:
        out = coefficients[..., 0, :, :].clone()
        for height, width in reversed(self._sizes(out)):
            block = out[..., :height, :width].clone()
            out[..., :height, :width] = self._merge(self._merge(block.mT).mT)
        return out

    def inverse(self, coefficients: Tensor) -> Tensor:
        """Return the image that has these coefficients.

        Args:
            coefficients: The result of ``forward``, ``(..., 1, H, W)``.

        Example:
            >>> import torch
            >>> import l0torch as l0
            >>> wavelet, image = l0.Wavelet("bior6.8"), l0.shepp_logan(32)
            >>> torch.allclose(wavelet.inverse(wavelet(image)), image, atol=1e-5)
            True
        """
        return self.dual().adjoint(coefficients)

    def dual(self) -> "Wavelet":
        dual = Wavelet(self.name, self.levels)
        dual.filters, dual.dual_filters = self.dual_filters, self.filters
        return dual

    def level_of(self, image: Tensor) -> Tensor:
        levels = image.new_zeros(1, *image.shape[-2:])
        for level, (height, width) in enumerate(self._sizes(image), 1):
            levels[:, :height, :width] = level
            levels[:, : height // 2, : width // 2] = 0
        return levels

    def _sizes(self, image: Tensor) -> list[tuple[int, int]]:
        """Return the even size of the block that each level transforms."""
        sizes = [(image.shape[-2] >> n & ~1, image.shape[-1] >> n & ~1) for n in range(self.levels)]
        return [size for size in sizes if min(size) > 0]

    def _windows(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return both filters as depthwise conv2d weights, and the periodic rows they read."""
        filters = constant(self.filters, x)[:, None, None, :, None]
        banks = filters.expand(-1, x.shape[-1], -1, -1, -1)
        reach = len(self.filters[0]) // 2 - 1
        return banks, torch.arange(-reach, x.shape[-2] + reach, device=x.device) % x.shape[-2]

    def _split(self, x: Tensor) -> Tensor:
        """Filter down the columns and keep every other row: the low-pass half, then the high."""
        banks, rows = self._windows(x)
        columns = _as_channels(x.index_select(-2, rows))
        halves = [F.conv2d(columns, bank, stride=(2, 1), groups=len(bank)) for bank in banks]
        return torch.cat([half[..., 0].mT for half in halves], 1).view(x.shape)

    def _merge(self, x: Tensor) -> Tensor:
        """Apply the transpose of ``_split``."""
        banks, rows = self._windows(x)
        low, high = (
            F.conv_transpose2d(_as_channels(half), bank, stride=(2, 1), groups=len(bank))
            for half, bank in zip(x.chunk(2, -2), banks, strict=True)
        )
        spread = (low + high)[..., 0].mT.reshape(*x.shape[:-2], -1, x.shape[-1])
        return spread.new_zeros(x.shape).index_add(-2, rows, spread)


def _as_channels(x: Tensor) -> Tensor:
    """Turn columns into channels, stored last, so that conv2d vectorises over them."""
    return x.reshape(-1, x.shape[-2], 1, x.shape[-1]).contiguous().permute(0, 3, 1, 2)
