"""Holding the ℓ0 model near its warm start, since left alone its limit is a worse picture."""

from dataclasses import dataclass

import torch
from torch import Tensor

from l0torch.batch import squared_norm


@dataclass(frozen=True)
class Anchor:
    """The data term F(u) becomes (1 − share)·F(u) + (share/2)·‖u − image‖². A step stays 1."""

    image: Tensor
    share: float

    def pulled(self, stepped: Tensor) -> Tensor:
        """The gradient step of the new term, from that of F."""
        return torch.lerp(stepped, self.image, self.share)

    def value(self, data_term: Tensor, image: Tensor) -> Tensor:
        return torch.lerp(data_term, squared_norm(image - self.image) / 2, self.share)
