import shutil
from pathlib import Path
from types import SimpleNamespace

import lightning
import pytest
import torch

import l0torch as l0
from l0torch.cli.main import main
from l0torch.training import PatchDataModule, RestorationModule
from l0torch.training.checkpoints import read_checkpoint
from l0torch.training.soap import Soap
from tests.training.conftest import TINY, trainer


def test_batches_are_seeded_and_match_their_operator(folder):
    tasks = dict.fromkeys(["deblur", "denoise", "inpaint", "upscale"], 1)
    first, again, other = (
        PatchDataModule(folder, 40, tasks=tasks, highest_noise=0, seed=s).training_set
        for s in (0, 0, 1)
    )
    kinds = set()
    for number in range(30):
        batch = first[number]
        assert torch.equal(batch.degraded, again[number].degraded)
        assert not torch.equal(batch.degraded, other[number].degraded)
        margin = batch.operator.reach // 2 if isinstance(batch.operator, l0.Blur) else 0
        error = (batch.operator(batch.clean) - batch.degraded).abs()
        assert error[..., margin : -margin or None, margin : -margin or None].max() < 1e-5
        kinds.add((type(batch.operator), batch.clean.shape[1]))
    assert len(kinds) >= 7


def test_images_are_read_only_when_needed(folder):
    (folder / "grey.png").write_text("damaged")
    patches = PatchDataModule(folder).training_set
    with pytest.raises(ValueError, match=r"grey\.png"):
        [patches[number] for number in range(9)]


def test_no_two_processes_or_epochs_share_a_batch(folder):
    data, numbers = PatchDataModule(folder, batches_per_epoch=3), []
    for rank in range(2):
        data.trainer = SimpleNamespace(world_size=2, global_rank=rank, accumulate_grad_batches=1)
        sampler = data.train_dataloader().sampler
        for epoch in range(2):
            data.trainer.global_step = 3 * epoch
            numbers += sampler
    assert sorted(numbers) == list(range(12))


def test_soap_solves_what_is_ill_conditioned_for_adam():
    mixing = torch.linalg.qr(torch.randn(8, 8))[0] * torch.logspace(0, -2, 8)
    target, losses = torch.randn(2, 6, 8), []
    for make in (Soap, torch.optim.Adam):
        weights = torch.zeros_like(target, requires_grad=True)
        optimizer = make([weights], 0.05)
        for _ in range(1200):
            optimizer.zero_grad()
            ((weights - target) @ mixing).square().sum().backward()
            optimizer.step()
        losses.append((weights - target).norm())
    assert losses[0] < losses[1] / 2


def test_a_plain_trainer_improves_the_network_and_logs(folder, tmp_path):
    module = RestorationModule(l0.EPIHT(strength=8).unroll(2), learning_rate=0.03)
    data = PatchDataModule(folder, 24, 2, batches_per_epoch=30, validation_batches=4)
    logger = lightning.pytorch.loggers.CSVLogger(tmp_path)
    run = lightning.Trainer(
        max_epochs=1, accelerator="cpu", logger=logger, enable_progress_bar=False
    )
    (before,) = run.validate(module, data, verbose=False)
    run.fit(module, data)
    (after,) = run.validate(module, data, verbose=False)
    assert after["val_psnr"] > before["val_psnr"]
    assert 0 < after["val_ssim"] < 1
    assert l0.read_image(Path(logger.log_dir) / "sample-0.png").shape[0] == 3


def test_the_command_resumes_where_it_was_stopped(folder, tmp_path, monkeypatch, capsys):
    def train(name, *flags):
        steps = "--steps", "6", "--checkpoint-every", "2"
        return main(["train", str(folder), "-o", str(tmp_path / name), *steps, *TINY, *flags])

    assert train("whole") == 0
    step = RestorationModule.training_step

    def failing(self, batch, index):
        if self.global_step == 5:
            raise OSError("power cut")
        return step(self, batch, index)

    with monkeypatch.context() as patch:
        patch.setattr(RestorationModule, "training_step", failing)
        assert train("cut") == 1
    assert train("cut") == 1
    assert "--resume" in capsys.readouterr().err
    assert train("cut", "--resume") == 0
    torch.testing.assert_close(
        *(l0.UnrolledEPIHT.load(tmp_path / name).state_dict() for name in ("cut", "whole"))
    )


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_checkpoint_of_every_version_resumes(folder, tmp_path, version):
    (tmp_path / "model.run").mkdir()
    checkpoint = tmp_path / "model.run" / "checkpoint.safetensors"
    shutil.copy(
        Path(__file__).parents[1] / "fixtures" / f"checkpoint-v{version}.safetensors", checkpoint
    )
    flags = ["--steps", "4", "--checkpoint-every", "2", "--resume", *TINY]
    assert main(["train", str(folder), "-o", str(tmp_path / "model"), *flags]) == 0
    assert read_checkpoint(checkpoint)["optimizer_states"][0]["state"][0]["count"] == 4


def test_bfloat16_weights_get_past_the_first_rotation(folder):
    module = RestorationModule(l0.UnrolledEPIHT(stages=1, warm_start=False))
    data = PatchDataModule(folder, 24, 1, batches_per_epoch=22, validation_batches=1)
    trainer(max_steps=22, precision="bf16-true").fit(module, data)
    theta = module.network.schedule.theta
    assert theta.dtype == torch.bfloat16 and theta.isfinite().all() and theta.any()
