"""A denoiser in place of a penalty's proximal map, as in plug-and-play methods."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.batch import constant, corner, per_image
from l0torch.penalties.base import Penalty, Weight, safe_sqrt

_DECAY = 0.75
"""The factor by which σ's excess over its last value falls at each iteration."""


class Prior(Penalty):
    """A prior that is known only by its denoiser, which serves as the proximal map.

        prox(x, λ, step) = denoiser(x, σ),  σ = √(λ·step)

    It acts on the image itself, with no frame, and has no value, so a solver's objective leaves it
    out. With an automatic λ the solver begins from its warm start, and σ falls to its last value.

    Args:
        denoiser: A module or function that is called as ``denoiser(x, sigma)``. It gets a batch in
            the data's units, and each image's σ shaped to broadcast against that.
        multiple: The image is padded until its sides are multiples of this, as a U-Net needs.

    References:
    S. V. Venkatakrishnan, C. A. Bouman and B. Wohlberg, "Plug-and-play priors for model based
        reconstruction", IEEE Global Conference on Signal and Information Processing, 2013.

    Example:
        >>> import l0torch as l0
        >>> clean, blur = l0.shepp_logan(32), l0.Blur.gaussian(1.0)
        >>> prior = l0.Prior(l0.UnrolledEPIHT.pretrained().as_denoiser())
        >>> sharp = l0.FISTA(blur, penalty=prior, noise=0.01, max_iter=2)(blur(clean))
        >>> bool((sharp - clean).norm() < 0.9 * (blur(clean) - clean).norm())
        True
    """

    degree = 2

    def __init__(self, denoiser: Callable[[Tensor, Tensor], Tensor], multiple: int = 1) -> None:
        super().__init__()
        if not callable(denoiser) or isinstance(denoiser, type) or not _takes_two(denoiser):
            raise TypeError(f"denoiser must take (x, sigma), and {denoiser!r} does not.")
        if not isinstance(multiple, int) or multiple < 1:
            raise ValueError(f"multiple must be a whole number from 1, not {multiple!r}.")
        self.denoiser, self.multiple = denoiser, multiple
        self._scale: Tensor | None = None
        self._parts, self._lead = 1, 0.0

    def cost(self, x: Tensor, lam: Weight) -> Tensor:
        return torch.zeros_like(x.real)

    def prox(self, x: Tensor, lam: Weight, step: Weight = 1.0) -> Tensor:
        scale = 1.0 if self._scale is None else per_image(self._scale, x)
        sigma = safe_sqrt(constant(lam * step, x.real)) * scale * (1 + self._lead)
        sigma = per_image(sigma.reshape(-1).expand(x.shape[0]), x)
        if self._parts == 1:
            return self._denoised(x * scale, sigma) / scale
        parts = self._denoised(torch.cat((x * scale).chunk(2, 1)), torch.cat([sigma, sigma]))
        return torch.cat(parts.chunk(2), 1) / scale

    def weight_for(self, threshold: Tensor) -> Tensor:
        return threshold.square()

    def at_iteration(self, iteration: int) -> Penalty:
        # Always a new one, so that no safeguard compares objectives that lack the prior.
        later = copy.copy(self)
        later._lead = self._lead * _DECAY**iteration
        return later

    def for_data(self, scale: Tensor, is_complex: bool, lead: float) -> Prior:
        """Return the prior for images that were divided by ``scale``.

        σ starts 1 + ``lead`` times as large. Real and imaginary channels are denoised as separate
        images.
        """
        bound = copy.copy(self)
        bound._scale, bound._parts, bound._lead = scale, 1 + is_complex, lead
        return bound

    def _denoised(self, x: Tensor, sigma: Tensor) -> Tensor:
        sides, padded = x.shape[2:], x
        if self.multiple > 1:
            margins = [n for side in reversed(sides) for n in (0, -side % self.multiple)]
            padded = F.pad(x, margins, "replicate") if margins else x
        result = self.denoiser(padded, sigma)
        if not isinstance(result, Tensor) or result.shape != padded.shape:
            found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(
                f"The Prior's denoiser must return a tensor of shape {tuple(padded.shape)}, as it "
                f"was given, not {found}."
            )
        return (result if padded is x else corner(result, sides)).to(x.dtype)


def _takes_two(denoiser: Callable[..., Tensor]) -> bool:
    try:
        inspect.signature(getattr(denoiser, "forward", denoiser)).bind(None, None)
    except TypeError:
        return False
    except ValueError:  # Compiled code has no signature.
        return True
    return True
