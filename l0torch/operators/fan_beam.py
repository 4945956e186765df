"""Fan-beam computed tomography with a flat detector."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.batch import constant
from l0torch.operators.inputs import full_precision, restore_precision
from l0torch.operators.radon import Angles, Radon
from l0torch.operators.rays import indices_like

_SAMPLES_AT_A_TIME = 2**22
_DENSITY_POINTS, _LEAST_WIDTH = 2048, 0.05
"""The grid of the density of views over a turn, and its least smoothing, in radians."""


class FanBeam(Radon):
    """This operator integrates an image along rays from a point source to a flat detector.

    Images ``(..., size, size)`` give sinograms ``(..., detectors, angles)``. At 0° the source lies
    below the last row, and the detectors count along the columns. That is the orientation of
    ASTRA's ``fanflat``, and with a distant source the operator becomes ``Radon``.

    Args:
        size: The image's side in pixels.
        angles: A count of views spread over 360°, or their angles in degrees.
        detectors: The number of detectors.
        source: The distance from the axis of rotation to the source, in pixels.
        detector: The distance from the axis to the detector, in pixels.
        centre: The detector on which the axis falls, counted from 0; by default the middle.
        spacing: The distance between detectors, in pixels. By default it is the magnification,
            ``(source + detector) / source``, so that their rays pass the axis one pixel apart.

    References:
    P. M. Joseph, "An improved algorithm for reprojecting rays through pixel images", IEEE
        Transactions on Medical Imaging 1(3), 192–196, 1982.

    Example:
        >>> import l0torch as l0
        >>> scanner = l0.FanBeam(32, angles=24, detectors=48, source=80, detector=40)
        >>> sinogram = scanner(l0.shepp_logan(32))
        >>> sinogram.shape, l0.EPIHT(scanner)(sinogram).shape
        (torch.Size([48, 24]), torch.Size([32, 32]))
    """

    whole_turn = 360

    def __init__(
        self,
        size: int,
        angles: Angles,
        detectors: int,
        source: float,
        detector: float,
        centre: float | None = None,
        *,
        spacing: float | None = None,
    ) -> None:
        super().__init__(size, angles, detectors, centre, pivot=(size - 1) / 2)
        self.source, self.detector = float(source), float(detector)
        if not size / math.sqrt(2) < self.source < math.inf:
            raise ValueError(
                f"source must be a finite distance in pixels that lies beyond the image's corners, "
                f"at {size / math.sqrt(2):.1f}, not {self.source:g}."
            )
        if not 0 <= self.detector < math.inf:
            raise ValueError(f"detector must be a finite distance of at least 0, not {detector}.")
        self.spacing = self.magnification if spacing is None else float(spacing)
        if not 0 < self.spacing < math.inf:
            raise ValueError(f"spacing must be a finite distance above 0, not {spacing}.")

    @property
    def magnification(self) -> float:
        """How much larger an object at the axis appears on the detector."""
        return 1 + self.detector / self.source

    @property
    def ray_spacing(self) -> float:
        """The distance in pixels between neighbouring rays where they pass the axis."""
        return self.spacing / self.magnification

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, source={self.source:g}, detector={self.detector:g}"

    def facts(self) -> dict[str, float]:
        return super().facts() | {"source": self.source, "detector": self.detector}

    def filtered_back_projection(self, y: Tensor) -> Tensor:
        """Return the classical reconstruction, from a whole turn or a short scan.

        A line that is measured from both of its ends counts half each time.

        Args:
            y: A sinogram ``(..., detectors, angles)``, whose views should cover at least 180° and
                the fan's angle.

        References:
        A. C. Kak and M. Slaney, "Principles of Computerized Tomographic Imaging", chapter 3, 1988.
        """
        self._check_sinogram(y)
        values = full_precision(y)
        turns = constant(self.angles.detach(), values).deg2rad()
        fan_angles = self._fan_angles(values)
        weighted = values * fan_angles.cos()[:, None] * _angle_of_each_ray(turns, fan_angles)
        views = self._filter_views(weighted, self._ramp(y)) / self.ray_spacing
        views = views.reshape(-1, *y.shape[-2:]).permute(2, 0, 1)[:, :, None]
        count = max(1, _SAMPLES_AT_A_TIME // (self.size**2 * views.shape[1]))
        parts = map(self._back_projected, views.split(count), turns.split(count))
        image = sum(parts, values.new_zeros(()))
        return restore_precision(image.reshape(*y.shape[:-2], self.size, self.size), y)

    def _back_projected(self, views: Tensor, turns: Tensor) -> Tensor:
        """Back-project ``(views, images, 1, detectors)`` with the inverse square of the depth."""
        axis = indices_like(self.size, views) - self.pivot
        cos, sin = turns.cos()[:, None, None], turns.sin()[:, None, None]
        nearness = self.source / (self.source - axis[:, None] * cos - axis * sin)
        places = (axis * cos - axis[:, None] * sin) * nearness / self.ray_spacing + self.centre
        grid = F.pad(((2 * places + 1) / self.detectors - 1)[..., None], (0, 1))
        return (F.grid_sample(views, grid, align_corners=False) * nearness[:, None] ** 2).sum(0)

    def _fan_angles(self, like: Tensor) -> Tensor:
        """Return each ray's angle to the one through the axis."""
        numbers = indices_like(self.detectors, like)
        return ((numbers - self.centre) * (self.ray_spacing / self.source)).atan()

    def _directions(self, turns: Tensor) -> tuple[Tensor, Tensor]:
        fan_angles = self._fan_angles(turns)
        numbers = indices_like(self.detectors, turns)
        return turns[:, None] - fan_angles, numbers - self.source * fan_angles.sin()

    def _gains_for(self, y: Tensor) -> Tensor:
        # Near the source, the rays of a view crowd together, and so do the views' directions.
        crowding = math.sqrt(self.source / (self.source - self.size / 2))
        return super()._gains_for(y) * (crowding * max(1, 1 / self.ray_spacing))


def _angle_of_each_ray(turns: Tensor, fan_angles: Tensor) -> Tensor:
    """Return the angle that each ray stands for, as ``(detectors, views)``.

    It is the inverse of the views' density at the ray's own source and at its other end.
    """
    grid = torch.arange(_DENSITY_POINTS, device=turns.device) * (2 * math.pi / _DENSITY_POINTS)
    width = max(_LEAST_WIDTH, 2 * math.pi / len(turns))
    bumps = (((grid[:, None] - turns).cos() - 1) / width**2).exp()
    density = (bumps / bumps.sum(0)).sum(1) / grid[1]

    def at(angles: Tensor) -> Tensor:
        return density[(angles / grid[1]).round().long() % _DENSITY_POINTS]

    return 1 / (at(turns) + at(turns + math.pi - 2 * fan_angles[:, None]))
