"""The boundary update of an open border, without transforming the whole picture."""

import math

import torch
from torch import Tensor

_WIDEST, _LEAST_SIDE = 28, 224
"""Beyond these, a pair of FFTs is quicker."""


class Margins:
    """This computes rfft2(step · irfft2(·)) for a step that is 0 outside the padding.

    Across a margin the transform is a product with a few rows of the Fourier matrix.
    """

    def __init__(self, step: Tensor, size: tuple[int, ...]) -> None:
        height, width = step.shape
        self.width = width
        self.below, self.beside = step[size[0] :], step[:, size[1] :].clone()
        self.beside[size[0] :] = 0  # The corner belongs to the rows.
        rows = _waves(size[0], height, height, step)
        columns = _waves(size[1], width, width // 2 + 1, step)
        copies = 2 - (2 * torch.arange(width // 2 + 1, device=step.device) % width == 0).to(step)
        self.to_rows, self.from_rows = rows / height, rows.mH.resolve_conj()
        self.to_columns = (columns * (copies / width)).T
        self.from_columns = columns.conj().resolve_conj()

    @classmethod
    def if_quicker(cls, step: Tensor, size: tuple[int, ...]) -> "Margins | None":
        """Return the update for these step sizes, or None if a pair of FFTs would be quicker."""
        if step.ndim != 2 or not step.is_cpu or torch.compiler.is_compiling():
            return None
        is_narrow = step.shape[0] - size[0] + step.shape[1] - size[1] <= 2 * _WIDEST
        return cls(step, size) if is_narrow and min(size) >= _LEAST_SIDE else None

    def taken_from(self, target: Tensor, residual: Tensor) -> Tensor:
        """Return target − rfft2(step · irfft2(residual)), for two spectra."""
        flat = residual.flatten(0, -3)
        rows = torch.fft.irfft(self.to_rows @ flat, self.width) * self.below
        columns = torch.fft.ifft(flat @ self.to_columns, dim=1).real * self.beside
        left = torch.cat(
            [self.from_rows.expand(len(flat), -1, -1), torch.fft.fft(columns, dim=1)], 2
        )
        right = torch.cat([torch.fft.rfft(rows), self.from_columns.expand(len(flat), -1, -1)], 1)
        return torch.baddbmm(target.flatten(0, -3), left, right, alpha=-1).view(target.shape)


def _waves(first: int, length: int, frequencies: int, like: Tensor) -> Tensor:
    """Return exp(2πi·place·frequency / length), with a row for each place from ``first`` on."""
    places = torch.arange(first, length, device=like.device)
    steps = torch.arange(frequencies, device=like.device)
    turns = (places[:, None] * steps % length).to(like.dtype) * (2 * math.pi / length)
    return torch.complex(turns.cos(), turns.sin())
