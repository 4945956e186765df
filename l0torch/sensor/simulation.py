"""Simulates a ``Degradation``: the operator in linear light, then noise, then clipping."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from l0torch.arrays import Layout, as_tensor, white_of, working
from l0torch.batch import per_image
from l0torch.frames.colour import to_opponent
from l0torch.interop import for_simulation
from l0torch.operators.base import LinearOperator
from l0torch.operators.linalg import scrambled
from l0torch.sensor.description import Sensor, by_image
from l0torch.sensor.noise import Noise
from l0torch.sensor.noise_profile import factor_at
from l0torch.sensor.per_image_fields import noise_models_of
from l0torch.sensor.tone_curve import to_light, to_values
from l0torch.setting_values import as_map, broadcasts, one_per_image


def simulated(degradation: Any, clean: Any, generator: Generator | None) -> Any:
    """Return the data in the container and layout of ``clean``. The noise has no gradient."""
    if not isinstance(generator, Generator | None):
        raise TypeError(f"generator must be a torch.Generator, not {generator!r}.")
    if not isinstance(clean, Tensor | np.ndarray):
        raise TypeError(f"clean must be a tensor or a NumPy array, not {type(clean).__name__}.")
    operator = for_simulation(degradation.operator, clean)
    if operator.takes_any_shape or operator.signal_axes == 3:
        image = as_tensor(clean)
        data = operator(working(image))
        is_single = data.ndim < 4 and image.ndim < 4
        data = _with_noise(degradation, data[None] if is_single else data, 1.0, generator)
        data = _on_support(data[0] if is_single else data, operator, working(image))
        return data if isinstance(clean, Tensor) else data.detach().numpy()
    try:
        layout, batch = Layout.of(clean, operator.signal_axes or operator.axes + 1)
    except (TypeError, ValueError) as error:
        raise type(error)(f"clean is no image for this operator. {error}") from error
    white = white_of(batch.dtype)
    sensors = degradation.sensors(len(batch), white)
    normalisation = degradation.normalisation_of(batch)
    batch = working(batch) if normalisation is None else normalisation.removed(batch)
    light = by_image(lambda s, x: to_light(x / s.white, s.gamma), sensors, batch)
    data = by_image(lambda s, x: to_values(x, s.gamma) * s.white, sensors, operator(light))
    data = _on_support(_with_noise(degradation, data, white, generator), operator, light)
    data = data if normalisation is None else normalisation.applied(data)
    return layout.arrange(layout.cast(data) if operator.works_on_pictures else data)


def _on_support(data: Tensor, operator: LinearOperator, image: Tensor) -> Tensor:
    """Remove the noise from the samples of k-space that are 0 for any image."""
    if not data.is_complex():
        return data
    with torch.no_grad():
        is_measured = operator(scrambled(image.real).to(image)) != 0
    return data - data.detach() * ~is_measured  # A learned mask needs the gradient at its zeros.


def _with_noise(
    degradation: Any, data: Tensor, white: float, generator: Generator | None
) -> Tensor:
    sensors, noise = degradation.sensors(len(data), white), degradation.noise
    signal, scale = data.detach(), None
    if noise is not None and not noise_models_of(noise):
        means = signal.real.flatten(1).mean(1)
        scale = as_map(noise, data, "noise")
        scale = per_image(one_per_image(noise, means, "noise"), data) if scale is None else scale
        if not broadcasts(scale, data.shape):
            raise ValueError(f"noise is {tuple(scale.shape)}, but the data is {tuple(data.shape)}.")
        # A level refers to the mean of the picture that it was estimated from.
        typical = [each.mean for each in degradation.pictures] or means.tolist()
        typical = typical * len(sensors) if len(typical) == 1 else typical
        sensors = [replace(s, mean=mean) for s, mean in zip(sensors, typical, strict=True)]
    drawn = by_image(lambda s, x: _drawn(s, x, scale is not None, generator), sensors, signal)
    drawn = drawn if scale is None else drawn * scale
    data = degradation.operator.measured(data + drawn)
    return by_image(lambda s, x: x if s.clip is None else x.clamp(max=s.clip), sensors, data)


def _drawn(
    sensor: Sensor, signal: Tensor, is_relative: bool, generator: Generator | None
) -> Tensor:
    """Draw one image's noise, or with ``is_relative`` that noise over its level at the mean."""
    device = signal.device if generator is None else generator.device
    noise = sensor.noise if sensor.level or not is_relative else replace(sensor.noise, std=1.0)
    normal = torch.randn(signal.shape, generator=generator, device=device, dtype=signal.dtype)
    normal = normal.to(signal.device) * (2**0.5 if signal.is_complex() else 1)
    drawn = noise.std * _coloured(normal, noise)
    if noise.profile:
        drawn = drawn * factor_at(noise.profile, signal - noise.offset)
    if noise.gain:
        photons = ((signal - noise.offset).relu() / noise.gain).to(device)
        drawn = drawn + noise.gain * (torch.poisson(photons, generator) - photons).to(signal)
    return drawn / noise.deviation_at(sensor.mean) if is_relative else drawn


def _coloured(values: Tensor, noise: Noise) -> Tensor:
    """Filter white ``values`` to the spectrum of ``noise``, keeping their variance."""
    if noise.spectrum is None:
        return values
    rows, columns = torch.fft.fftfreq(values.shape[-2]), torch.fft.rfftfreq(values.shape[-1])
    density = noise.density_at(torch.hypot(rows[:, None], columns).to(values))
    is_colour = len(density) == 3 and values.shape[1:-2] == (3,)
    density = density if is_colour else density.mean(0)
    values = torch.fft.irfft2(torch.fft.rfft2(values) * density.sqrt(), values.shape[-2:])
    return to_opponent(values, transpose=True) if is_colour else values
