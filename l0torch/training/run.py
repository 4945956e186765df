"""Runs one training, from a folder of images to a trained network, with checkpoints."""

from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.loggers import CSVLogger

from l0torch.reporting import warn
from l0torch.solvers.unrolled import Unrolled
from l0torch.solvers.unrolled_epiht import UnrolledEPIHT
from l0torch.training.checkpoints import SafeCheckpoints, is_self_supervised, read_checkpoint
from l0torch.training.cluster import cluster_plugins
from l0torch.training.interruptions import Checkpoints
from l0torch.training.loaders import NumberedBatches
from l0torch.training.measured_data import MeasurementDataModule
from l0torch.training.module import RestorationModule
from l0torch.training.networks import from_tree, options_of
from l0torch.training.selection import BestWeights

CHECKPOINT_NAME = "checkpoint.safetensors"


def train(
    network: Unrolled,
    data: NumberedBatches,
    folder: Path,
    learning_rate: float,
    resume: bool,
    **options: Any,
) -> Unrolled | None:
    """Train the network, and return it on the first process and None on the others.

    With ``resume``, ``folder``'s checkpoint replaces ``network``. ``options`` are the Trainer's.
    Without clean images, the network ends with the weights that validated best.
    """
    checkpoint = folder / CHECKPOINT_NAME
    best = BestWeights() if isinstance(data, MeasurementDataModule) else None
    if resume:
        stored = read_checkpoint(checkpoint)
        if is_self_supervised(stored) != (best is not None):
            was = "with" if best is None else "without"
            raise ValueError(f"{checkpoint} was trained {was} --self-supervised; resume it so.")
        network = from_tree(stored["l0torch"], options_of(network), checkpoint)
    if isinstance(network, UnrolledEPIHT):
        network.trained_for = None
    devices, nodes = options.get("devices", 1), options.get("num_nodes", 1)
    is_distributed = (len(devices) if isinstance(devices, list) else devices) * nodes > 1
    checkpoints = Checkpoints(checkpoint)
    plugins: list[Any] = [SafeCheckpoints(network.describe()), *cluster_plugins()]
    trainer = Trainer(
        logger=CSVLogger(folder, name="logs"),
        default_root_dir=folder,
        callbacks=[checkpoints] if best is None else [best, checkpoints],
        plugins=plugins,
        strategy="ddp" if is_distributed else "auto",
        num_sanity_val_steps=0,
        enable_model_summary=False,
        log_every_n_steps=1,
        # Operators cache tensors, which training must be able to use after a validation.
        inference_mode=False,
        **options,
    )
    module = RestorationModule(network, learning_rate, self_supervised=best is not None)
    try:
        if best is not None and not resume:
            trainer.validate(module, datamodule=data, verbose=False)
        trainer.fit(module, datamodule=data, ckpt_path=checkpoint if resume else None)
    finally:
        checkpoints.release()
    if best is not None:
        if trainer.global_step % data.batches_per_epoch:
            trainer.validate(module, datamodule=data, verbose=False)
        module.load_state_dict(module.state_dict() | best.weights)
        if best.step == 0 and trainer.is_global_zero:
            warn(
                "Training never lowered the validation loss, so the model has the weights that it "
                "started with; try more --steps or a lower --learning-rate."
            )
    if isinstance(network, UnrolledEPIHT):
        network.trained_for = data.kinds
    return network if trainer.is_global_zero else None
