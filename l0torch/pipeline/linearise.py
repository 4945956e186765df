"""Takes the sensor out of the data, so that every solver meets the linear model it is made for.

A camera records g(Au): it applies a tone curve, clips, and misses some pixels. A first estimate v
is found under that model. The solver then gets Av plus what v leaves unexplained, which is what an
ideal sensor would have recorded, with its variance stabilised. Under an inexact kernel, what v
leaves unexplained counts for less where the kernel's error would exceed the noise.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from l0torch.arrays import working
from l0torch.batch import constant, corner, per_image
from l0torch.defaults.conditions import equivalent_level
from l0torch.frames.colour import Decorrelated
from l0torch.frames.undecimated import Framelet
from l0torch.models.poisson import Counts, measured_on
from l0torch.models.shrinkage import shrink
from l0torch.operators.base import LinearOperator, PaddedDomain
from l0torch.operators.identity import Identity
from l0torch.pipeline.local_blend import local_weights
from l0torch.pipeline.tiles import Tile
from l0torch.sensor.description import Sensor, by_image
from l0torch.sensor.light import with_flux_of
from l0torch.sensor.tone_curve import to_light, to_values
from l0torch.tracing import can_read

_STEPS, _STEPS_FOR_LIGHTS = 24, 110
_LIGHT = 2.5
"""The multiple of the clip level above which a light needs many steps to reach its brightness."""
_LEAST_LIGHTS = 1e-5
_DIP_PER_NOISE = 6
_PEDESTAL = 0.01
"""A level added to the light, which bounds the ratios of dark values."""
_THRESHOLD_PER_NOISE, _THRESHOLD_PER_ERROR, _LEAST_NOISE = 0.5, 8.0, 0.002


class Linearisation:
    """Linearises a tile before the solve, and applies the camera's response again afterwards."""

    def __init__(self, tile: Tile, colour: bool, fused: bool) -> None:
        self.tile, self.data, self.init = tile, tile.data, tile.init
        self.excess: Tensor | None = None
        self.bounds: tuple[Tensor | None, Tensor | None] = None, None
        sensors, operator = tile.sensors, tile.statistics.operator
        is_plain = tile.missing is None and all(blend == 1 for blend in tile.blends)
        self.is_needed = not (is_plain and all(each.only_adds_noise for each in sensors))
        if not self.is_needed:
            return
        data = working(tile.data)
        noises = [each.level for each in sensors]
        if can_read(data):
            noises = [
                equivalent_level(each.noise, operator.for_images([index]), each.mean, data.real)
                for index, each in enumerate(sensors)
            ]
        self.noises = noises
        colour = colour and data.shape[1:-2] == (3,)
        self.data, self.excess = linearised(
            data, operator, sensors, tile.missing, noises, colour, fused
        )
        if tile.init is not None and any(each.noise.follows_signal for each in sensors):
            init = working(tile.init)
            init = init.expand(len(data), *init.shape[1:]) if len(init) == 1 else init
            self.init = by_image(Sensor.stabilised, sensors, init)
        self.bounds = _bound(sensors, 0, data.real), _bound(sensors, 1, data.real)

    def undone(self, image: Tensor) -> Tensor:
        """Turn a solution of the linear problem into the result."""
        if not self.is_needed:
            return image
        tile = self.tile
        extras = () if self.excess is None else (self.excess,)
        images = list(enumerate(zip(tile.sensors, tile.blends, strict=True)))
        return by_image(self._undone, images, image, tile.data, *extras)

    def _undone(
        self, own: tuple[int, tuple[Sensor, float]], image: Tensor, data: Tensor, *excess: Tensor
    ) -> Tensor:
        (index, (sensor, blend)), operator = own, self.tile.statistics.operator
        image = sensor.unstabilised(image, unbiased=not operator.mixes_pixels)
        if sensor.noise.gain and isinstance(operator, Identity):
            offset = sensor.noise.offset
            image = offset + with_flux_of(image - offset, working(data) - offset)
        if excess and sensor.clip is not None and sensor.bounds[1] != sensor.clip:
            image = image + excess[0]
        if sensor.jpeg is not None and not operator.mixes_pixels:
            image = sensor.jpeg.consistent(image[0], working(data[0]), sensor.white)[None]
        if sensor.kernel_error:
            pairs = zip(
                working(data) / sensor.white, sensor.bounded(image) / sensor.white, strict=True
            )
            noise = self.noises[index] / sensor.white
            weights = [
                local_weights(y[None], u[None], operator.for_images([number]), noise)
                for number, (y, u) in enumerate(pairs, index)
            ]
            image = torch.lerp(working(data), sensor.bounded(image), blend * torch.cat(weights))
        elif blend < 1:
            image = torch.lerp(working(data), sensor.bounded(image), blend)
        return sensor.bounded(image)


def _bound(sensors: Sequence[Sensor], side: int, like: Tensor) -> Tensor | None:
    """Return each image's low or high bound, where the linearisation leaves values as they are."""
    bounds = [
        None if s.noise.follows_signal or s.clip is not None else s.bounds[side] for s in sensors
    ]
    if all(each is None for each in bounds):
        return None
    free = math.inf if side else -math.inf
    return torch.stack([constant(free if b is None else b, like).reshape(()) for b in bounds])


def linearised(
    data: Tensor,
    operator: LinearOperator,
    sensors: Sequence[Sensor],
    missing: Tensor | None,
    noises: Sequence[float],
    colour: bool,
    fused: bool,
) -> tuple[Tensor, Tensor | None]:
    """Return the ideal data, and the part of the image above the clip level, which that leaves out.

    ``noises`` are the levels of white noise that would matter as much as the sensors'. To autograd,
    the correction that is made here is a constant.
    """
    stabilised = by_image(Sensor.stabilised, sensors, data)
    has_holes = [False] * len(sensors) if missing is None else missing.flatten(1).any(1).tolist()
    needy = [
        i
        for i, each in enumerate(sensors)
        if has_holes[i] or not each.is_linear or _is_inexact_on_light(each, data[i], noises[i])
    ]
    if not (operator.mixes_pixels and needy):
        return stabilised, None
    if len(needy) < len(sensors):
        own = [sensors[i] for i in needy], _of(missing, needy), [noises[i] for i in needy]
        ideal, excess = linearised(data[needy], operator.for_images(needy), *own, colour, fused)
        assert excess is not None
        places = torch.tensor(needy, device=data.device)
        excess = excess.new_zeros(len(data), *excess.shape[1:]).index_copy(0, places, excess)
        return stabilised.index_copy(0, places, ideal), excess
    with torch.no_grad():
        recorded, size = data.detach(), data.shape[2:]
        domain, light = _first_estimate(recorded, operator, sensors, missing, noises, colour, fused)
        blur = domain.operator.forward
        blurred = blur(light)
        image, predicted = (by_image(_values, sensors, x) for x in (light, corner(blurred, size)))
        visible = by_image(
            lambda s, x: x if s.clip is None else x.clamp(max=s.clip), sensors, image
        )
        ideal = corner(blur(by_image(Sensor.stabilised, sensors, visible)), size)
        # A clipped pixel says only that the light was at least so bright.
        explained = by_image(Sensor.clipped, sensors, recorded) * (predicted > recorded)
        counts = 1 - (explained if missing is None else explained.maximum(missing.to(data)))
        reached, predicted = predicted, by_image(Sensor.stabilised, sensors, predicted)
        if any(each.kernel_error for each in sensors):
            # Light that lands in the wrong place matters where the scene differs from its blur.
            spilled = corner(blurred + blur((light - blurred).abs()), size)
            errors = [s.kernel_error / _least(n, s) for s, n in zip(sensors, noises, strict=True)]
            spread = by_image(_values, sensors, spilled) - reached
            doubt = (spread * per_image(constant(errors, data), data)).square()
            ideal = ideal - counts * doubt / (1 + doubt) * (stabilised - predicted)
    return ideal + counts * (stabilised - predicted), domain.crop(image - visible)


def _is_inexact_on_light(sensor: Sensor, data: Tensor, noise: float) -> bool:
    """Return True if the kernel is inexact, and the data positive enough for a first estimate."""
    if not (sensor.kernel_error and can_read(data)):
        return False
    return bool(data.min() > -_DIP_PER_NOISE * _least(noise, sensor))


def _values(sensor: Sensor, light: Tensor) -> Tensor:
    return sensor.white * to_values(light, sensor.gamma)


def _least(noise: float, sensor: Sensor) -> float:
    return max(noise, _LEAST_NOISE * sensor.white)


def _first_estimate(
    recorded: Tensor,
    operator: LinearOperator,
    sensors: Sequence[Sensor],
    missing: Tensor | None,
    noises: Sequence[float],
    colour: bool,
    fused: bool,
) -> tuple[PaddedDomain, Tensor]:
    """Estimate linear light by Richardson-Lucy steps with momentum, and shrinkage of its root.

    Steps that multiply keep it positive, and let a light grow far above its surroundings.
    """
    domain = operator.padded_domain(by_image(lambda s, x: x / s.white, sensors, recorded))
    blur, data, measured = domain.operator, domain.data, measured_on(domain, missing)
    clipped = by_image(lambda s, x: s.clipped(x * s.white), sensors, data) * measured
    light = by_image(lambda s, x: to_light(x, s.gamma), sensors, data).relu()
    image = previous = blur.first_guess(light).relu() + _PEDESTAL
    pedestal = blur.forward(torch.full_like(image, _PEDESTAL))
    counts = Counts(replace(domain, data=light), pedestal, measured, clipped)
    frame = Framelet("linear", 1).for_axes(blur.axes)
    thresholds = frame.band_energies(data.new_ones(1, 1, *[8] * blur.axes)).sqrt()
    thresholds = frame.by_band(F.pad(thresholds, (0, 1)))
    levels = [
        _least(noise, s) / s.white * (_THRESHOLD_PER_NOISE + _THRESHOLD_PER_ERROR * s.kernel_error)
        for noise, s in zip(noises, sensors, strict=True)
    ]
    thresholds = thresholds * per_image(constant(levels, data), thresholds)
    in_colour, least, lit = Decorrelated(frame) if colour else frame, pedestal / 2, []
    for step in range(_STEPS_FOR_LIGHTS):
        if step == _STEPS:
            lit = [i for i, each in enumerate(sensors) if _has_lights(image[i], each)]
            if len(lit) < len(sensors):
                break
        ahead = torch.lerp(image, previous, -step / (step + 3)).maximum(image / 3)
        factor = counts.factor(blur.forward(ahead).maximum(least))
        root = shrink(in_colour, factor.mul_(ahead).sqrt_(), thresholds, "group soft", fused)
        previous, image = image, root.clamp_(min=(0.8 * _PEDESTAL) ** 0.5).square_()
    image = image - _PEDESTAL
    if 0 < len(lit) < len(sensors):  # Their many steps are not spent on the others.
        own = [sensors[i] for i in lit], _of(missing, lit), [noises[i] for i in lit]
        _, longer = _first_estimate(recorded[lit], operator.for_images(lit), *own, colour, fused)
        image[lit] = longer
    return domain, image


def _of(batch: Tensor | None, indices: list[int]) -> Tensor | None:
    return None if batch is None else batch[indices]


def _has_lights(image: Tensor, sensor: Sensor) -> bool:
    """Return True if there are lights that gain from more steps, as under an exact kernel."""
    if sensor.clip is None or sensor.kernel_error or not can_read(image):
        return False
    clip = to_light(image.new_tensor(sensor.clip / sensor.white), sensor.gamma)
    return bool((image > _LIGHT * clip).float().mean() > _LEAST_LIGHTS)
