"""The camera tasks describe the error that their batches really have."""

import pytest
import torch

import l0torch as l0
from l0torch.training import PatchDataModule
from tests.helpers import colour


@pytest.fixture
def batches(tmp_path):
    l0.write_image(tmp_path / "photo.png", colour(200))

    def drawn(task):
        patches = PatchDataModule(tmp_path, 64, 6, tasks={task: 1}).training_set
        assert torch.equal(patches[3].degraded, patches[3].degraded)
        return [patches[number] for number in range(10)]

    return drawn


@pytest.mark.parametrize("task", ["camera_noise", "jpeg", "photons", "camera_blur", "wrong_kernel"])
def test_the_stated_noise_is_near_the_true_error(batches, task):
    ratios = []
    for batch in batches(task):
        margin = batch.operator.reach // 2 + 1
        error = (batch.degraded - batch.operator(batch.clean))[..., margin:-margin, margin:-margin]
        stated = batch.noise.std if isinstance(batch.noise, l0.Noise) else batch.noise.mean()
        ratios.append(stated / error.square().mean().sqrt())
    assert 0.5 < torch.stack(ratios).median() < 2


def test_compressed_batches_tell_their_step(batches):
    assert sum(batch.noise.step > 0 for batch in batches("jpeg")) >= 8


def test_white_noise_is_stated_from_its_true_level_upwards(batches):
    ratios = torch.cat(
        [
            batch.noise / (batch.degraded - batch.clean).std((1, 2, 3))
            for batch in batches("denoise")
        ]
    )
    assert 0.95 < ratios.min() < 1.05 < ratios.max() < 2.6


@pytest.mark.parametrize("task", ["camera_blur", "wrong_kernel"])
def test_given_kernels_are_kernels(batches, task):
    for batch in batches(task):
        kernels = batch.operator.kernel
        assert kernels.min() >= 0
        torch.testing.assert_close(kernels.sum((1, 2, 3)), torch.ones(len(kernels)))
