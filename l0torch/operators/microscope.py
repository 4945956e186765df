"""The point-spread functions of ideal microscopes, by the scalar Debye integral.

At the radius r and the depth z, the field is ∫ √cos θ · J₀(kr sin θ) · exp(ikz cos θ) · sin θ dθ
over the objective's cone, with k = 2πn/λ.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from l0torch.devices import made_on_the_host
from l0torch.operators.quadrature import gauss_legendre
from l0torch.size_limits import limits

Voxel = tuple[float, float, float]

_SAMPLES_PER_AIRY_RADIUS = 24
_MOST_SIZE = 129, 129, 129


@dataclass(frozen=True)
class Objective:
    """An ideal objective lens, at one wavelength."""

    aperture: float
    index: float
    wavelength: float

    def __post_init__(self) -> None:
        if not 0 < self.aperture < self.index < math.inf:
            raise ValueError(
                f"The numerical aperture, {self.aperture}, must be above 0 and below the "
                f"refractive index, {self.index}."
            )
        if not 0 < self.wavelength < math.inf:
            raise ValueError(f"The wavelength must be positive, not {self.wavelength}.")

    @property
    def angle(self) -> float:
        return math.asin(self.aperture / self.index)

    @property
    def airy_radius(self) -> float:
        return 0.61 * self.wavelength / self.aperture

    @property
    def depth_of_focus(self) -> float:
        """The distance from the focus to the first dark point on the axis."""
        return self.wavelength / (self.index * (1 - math.cos(self.angle)))

    def intensity(self, depths: Tensor, radii: Tensor, pinhole: float = 0) -> Tensor:
        """Return the intensity ``(depths, radii)``, through a pinhole of this radius if given."""
        if pinhole:
            return self._through_pinhole(depths, radii, pinhole)
        wavenumber = 2 * math.pi * self.index / self.wavelength
        phase = wavenumber * self.angle * float(radii.max() + depths.abs().max())
        nodes, weights = gauss_legendre(32 + int(phase / 2))
        angles = (nodes + 1) / 2 * self.angle
        along = (1j * wavenumber * depths[:, None] * angles.cos()).exp()
        across = torch.special.bessel_j0(wavenumber * angles.sin()[:, None] * radii)
        field = (along * weights * angles.cos().sqrt() * angles.sin()) @ across.to(along)
        return field.abs().square()

    def _through_pinhole(self, depths: Tensor, radii: Tensor, pinhole: float) -> Tensor:
        """Sum rings of light, each weighted by the arc of it that lies inside the pinhole."""
        step = min(self.airy_radius / _SAMPLES_PER_AIRY_RADIUS, pinhole) / 4
        outermost = float(radii.max()) + pinhole
        rings = torch.arange(step / 2, outermost, step, dtype=radii.dtype)[:, None]
        cosines = (rings**2 + radii**2 - pinhole**2) / (2 * rings * radii.clamp(min=1e-3 * step))
        return self.intensity(depths, rings[:, 0]) @ (rings * cosines.clamp(-1, 1).acos())


@made_on_the_host
def widefield(lens: Objective, voxel: Voxel, size: Sequence[int] | None) -> Tensor:
    """Return a widefield microscope's kernel, which by default reaches 12 depths of focus."""
    depth = 12 * lens.depth_of_focus
    radius = 0.6 * depth * math.tan(min(lens.angle, 1)) + 3 * lens.airy_radius
    return _sampled(lens.intensity, lens, voxel, _size(lens, voxel, size, depth, radius))


@made_on_the_host
def confocal(
    lens: Objective, laser: Objective, pinhole: float, voxel: Voxel, size: Sequence[int] | None
) -> Tensor:
    """Return a confocal microscope's kernel, for a pinhole's diameter in Airy units."""
    if not 0 <= pinhole <= 20:
        raise ValueError(f"The pinhole must be from 0 to 20 Airy units, not {pinhole}.")

    def intensity(depths: Tensor, radii: Tensor) -> Tensor:
        seen = lens.intensity(depths, radii, pinhole * lens.airy_radius * (pinhole > 0.02))
        return laser.intensity(depths, radii) * seen

    depth, radius = (2 + pinhole) * lens.depth_of_focus, (3 + pinhole) * lens.airy_radius
    return _sampled(intensity, laser, voxel, _size(lens, voxel, size, depth, radius))


def _size(
    lens: Objective, voxel: Voxel, size: Sequence[int] | None, depth: float, radius: float
) -> Sequence[int]:
    if not 0.005 < voxel[2] / lens.airy_radius < 50:
        raise ValueError(
            f"A wavelength of {lens.wavelength:g} does not go with pixels of {voxel[2]:g}; "
            "give both in one unit, such as micrometres."
        )
    if size is None:
        extents = zip((depth, radius, radius), voxel, _MOST_SIZE, strict=True)
        return [min(2 * math.ceil(extent / step) + 1, most) for extent, step, most in extents]
    if len(size) != 3 or any(n != int(n) or n < 1 for n in size):
        raise ValueError(f"size must be three whole numbers, depth first, not {size!r}.")
    limits.check_kernel(max(size))
    return [int(n) for n in size]


def _sampled(
    profile: Callable[[Tensor, Tensor], Tensor], lens: Objective, voxel: Voxel, size: Sequence[int]
) -> Tensor:
    """Sample a radial profile on the voxels, averaging over each pixel but not along depth."""
    depths, rows, columns = (
        (torch.arange(n, dtype=torch.float64) - n // 2) * step
        for n, step in zip(size, voxel, strict=True)
    )
    step = lens.airy_radius / _SAMPLES_PER_AIRY_RADIUS
    furthest = math.hypot(rows[0] - voxel[1], columns[0] - voxel[2])
    table = profile(depths, torch.arange(math.ceil(furthest / step) + 2).double() * step).float()
    fine = min(math.ceil(6 * max(voxel[1:]) / lens.airy_radius), 12)
    shifts = (torch.arange(fine) + 0.5) / fine - 0.5
    kernel = torch.zeros(*size)
    for down, across in torch.cartesian_prod(shifts * voxel[1], shifts * voxel[2]):
        place = (torch.hypot(rows[:, None] + down, columns + across) / step).float()
        kernel += torch.lerp(table[:, place.long()], table[:, place.long() + 1], place.frac())
    return kernel / kernel.sum()
