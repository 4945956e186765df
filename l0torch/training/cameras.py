"""Simulates random cameras, and the noise that their processing leaves."""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from l0torch.frames.colour import to_opponent
from l0torch.operators import kernels
from l0torch.operators.blur import Blur
from l0torch.sensor.camera import Camera, demosaicked, stored
from l0torch.sensor.tone_curve import to_light, to_values
from l0torch.training.degradations import log_uniform, random_index, uniform


class CameraSampler:
    """Draws random numbers, cameras and noise from one generator, so that a seed repeats them."""

    def __init__(self, generator: Generator) -> None:
        self.generator = generator

    def uniform(self, low: float, high: float) -> float:
        return uniform(low, high, self.generator)

    def log_uniform(self, low: float, high: float) -> float:
        return log_uniform(low, high, self.generator)

    def chance(self, probability: float) -> bool:
        return self.uniform(0, 1) < probability

    def index(self, count: int) -> int:
        return random_index(count, self.generator)

    def normal(self, like: Tensor) -> Tensor:
        return torch.randn(like.shape, generator=self.generator)

    def camera(self, highest_iso: float = 30) -> Camera:
        quality = round(self.uniform(70, 98)) if self.chance(0.65) else None
        return Camera(self.log_uniform(1, highest_iso), self.chance(0.5), 0.6, quality)

    def processing_camera(self, highest_iso: float) -> Camera:
        """Draw a camera that may add contrast, sharpen, and reduce noise."""
        camera = self.camera(highest_iso)
        return replace(
            camera,
            iso=camera.iso * self.log_uniform(0.15, 1),  # Pictures are often reduced afterwards.
            contrast=max(0, self.uniform(-0.2, 0.8)),
            sharpening=max(0, self.uniform(-0.5, 0.9)),
            noise_reduction=max(0, self.uniform(-1.5, 2.5)),
        )

    def with_processed_noise(self, clean: Tensor) -> Tensor:
        """Add noise as in-camera processing leaves it: smoothed, sharpened, coarse in chroma."""
        noise = Blur.gaussian(self.uniform(0.3, 1.15))(self.normal(clean))
        noise = noise + self.uniform(-0.5, 1.5) * (Blur.gaussian(self.log_uniform(1, 3))(noise))
        if len(clean) == 3:
            blotches = Blur.gaussian(self.log_uniform(0.4, 3))(noise[1:])
            weights = torch.tensor([self.log_uniform(0.8, 1.25) for _ in blotches]).view(2, 1, 1)
            amount = self.log_uniform(0.2, 1.1)
            blotches = blotches * weights * amount * noise.std() / blotches.std()
            noise = to_opponent(torch.cat([noise[:1], blotches])[None], transpose=True)[0]
        by_tone = (self.uniform(-1.5, 1) * (clean.mean(0) - clean.mean())).exp()
        detail = (clean - Blur.gaussian(1.5)(clean)).abs().mean(0, keepdim=True)
        # A camera's denoiser leaves more noise near edges.
        by_tone = by_tone * (1 + self.uniform(0, 0.6) * (60 * Blur.gaussian(2.0)(detail)).tanh())
        noisy = clean + noise * by_tone * self.log_uniform(0.8, 13) / 255 / noise.std()
        quality = round(self.uniform(80, 99)) if self.chance(0.5) else None
        return stored(noisy, quality, self.index(3))

    def with_raw_noise(self, clean: Tensor) -> Tensor:
        """Add high-ISO shot noise as white balance, a colour matrix and a tone curve shape it."""
        light = to_light(clean, "srgb")
        balance = torch.tensor([self.uniform(1.3, 2.4), 0.7, self.uniform(1.3, 2.4)])[: len(clean)]
        raw = light.lerp(light.mean(0), 0.4) * balance[:, None, None] + 0.002
        noise = Blur.gaussian(self.uniform(0.5, 1.1))(self.normal(clean) * raw.sqrt())
        chroma = Blur.gaussian(self.log_uniform(0.6, 2.5))(noise - noise.mean(0))
        noise = noise.mean(0) + 1.6 * chroma
        slope = (light + 0.02) ** -0.58 * (clean / self.uniform(0.05, 0.3)).tanh()
        noise = noise * slope * (1 - clean**4)
        noisy = clean + noise * self.log_uniform(2, 13) / 255 / (noise.std() + 1e-6)
        return stored(noisy, round(self.uniform(90, 99)) if self.chance(0.4) else None, 0)

    def in_low_light(self, scene: Tensor) -> tuple[Tensor, Tensor]:
        """Return a colour scene as a small sensor renders it in the dark, and without its noise.

        The tone curve makes that noise strongest in the shadows, and the colour matrix blotchy.
        """
        light = to_light(scene, "srgb") * self.log_uniform(0.1, 1)
        light = light + self.log_uniform(0.002, 0.03)
        saturation = self.uniform(1.2, 2)
        balance = torch.tensor([self.uniform(1, 2.2), 1, self.uniform(1, 2.2)])[:, None, None]
        raw = light.mean(0).lerp(light, 1 / saturation) / balance
        gain = self.log_uniform(5e-4, 1e-1)
        noise = (gain * (raw + self.log_uniform(0.003, 0.15))).sqrt() * self.normal(raw)
        blur_width, is_clipped = self.uniform(0.1, 0.65), self.chance(0.5)

        def processed(values: Tensor) -> Tensor:
            colours = demosaicked(balance * (values.relu() if is_clipped else values))
            colours = Blur.gaussian(blur_width)(colours)
            return to_values(colours.mean(0).lerp(colours, saturation).clamp(0, 1), "srgb")

        quality = round(self.uniform(88, 99)) if self.chance(0.3) else None
        return stored(processed(raw + noise), quality), processed(raw)

    def warped(self, kernel: Tensor, amount: float) -> Tensor:
        """Rotate the kernel by up to 14° and stretch it by up to 30%, both times ``amount``."""
        turn, zoom = amount * self.uniform(-0.25, 0.25), math.exp(amount * self.uniform(-0.2, 0.3))
        return kernels.warped(kernel, turn, zoom)
