"""Wraps an unrolled network as a LightningModule."""

import inspect
import math
from os import PathLike
from pathlib import Path
from typing import IO, Any, Self

import torch
from lightning import LightningModule
from lightning.pytorch.core.saving import load_hparams_from_tags_csv, load_hparams_from_yaml
from torch import Tensor, nn
from torchmetrics.functional.image import (
    peak_signal_noise_ratio,
    structural_similarity_index_measure,
)
from torchvision.utils import make_grid

from l0torch.files.images import write_image
from l0torch.operators.identity import Identity
from l0torch.reporting import warn
from l0torch.sensor.degradation import Degradation
from l0torch.solvers.unrolled_epiht import UnrolledEPIHT
from l0torch.training import checkpoints, networks
from l0torch.training.loss import LEAST_ERROR, patch_loss
from l0torch.training.measurements import Measurements
from l0torch.training.patches import Batch
from l0torch.training.self_supervision import Errors, estimated_errors
from l0torch.training.soap import Soap

_WARM_UP_STEPS, _DECAY_FRACTION = 100, 0.9
_WEIGHT_DECAY = 0.05
_PICTURES = 3


class RestorationModule(LightningModule):
    """Trains a network with Lightning on a ``PatchDataModule``'s batches, to raise the mean PSNR.

    The loss is the logarithm of each patch's mean squared error plus the batch's. The optimizer is
    SOAP; override ``configure_optimizers`` for another. The module logs ``train_psnr``,
    ``val_psnr``, ``val_ssim`` and sample images, and calling it calls the network.

    Args:
        network: The module to train, in place; by default a new ``UnrolledEPIHT()``. It is called
            as ``network(degraded, operator, noise=..., contrast=...)`` and returns clean patches.
        learning_rate: The peak learning rate. It is reached after a warm-up of at most 100 steps,
            and falls linearly to 0 at the trainer's last step, if the trainer has one.
        self_supervised: Whether to train on a ``MeasurementDataModule``, with no clean images. The
            loss is then an estimate of the squared error: SURE, and for undersampled data also
            held-out measurements and equivariant imaging. The module logs ``train_loss`` and
            ``val_loss``, and in denoising ``val_estimated_psnr``. The network is called as
            ``network(degraded, degradation, contrast=...)``.

    Example:
        >>> import tempfile
        >>> from lightning import Trainer
        >>> from l0torch import UnrolledEPIHT, shepp_logan, write_image
        >>> from l0torch.training import PatchDataModule, RestorationModule
        >>> module = RestorationModule(UnrolledEPIHT(stages=1), learning_rate=1e-3)
        >>> trainer = Trainer(max_steps=2, accelerator="cpu", barebones=True, limit_val_batches=0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_image(f"{folder}/phantom.png", shepp_logan(48))
        ...     trainer.fit(module, PatchDataModule(folder, patch_size=24, batch_size=1))
        >>> trainer.global_step
        2
    """

    def __init__(
        self,
        network: nn.Module | None = None,
        learning_rate: float = 2.5e-3,
        *,
        self_supervised: bool = False,
    ) -> None:
        super().__init__()
        self.network = UnrolledEPIHT() if network is None else network
        self.learning_rate, self.self_supervised = learning_rate, self_supervised

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: str | PathLike[str] | IO[bytes],
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **arguments: Any,
    ) -> Self:
        """Build the module that wrote a checkpoint, Lightning's or the command's, on the CPU.

        ``arguments`` replace the stored ones. A network or an operator of your own class cannot be
        stored, so build that network again and pass it as ``network=``; it gets the weights.
        Opening runs no code, unless the file needs that and you pass ``weights_only=False``.
        """
        try:
            checkpoint = checkpoints.opened(checkpoint_path)
        except checkpoints.NeedsUnpickling:
            if weights_only is not False:
                raise
            if not isinstance(checkpoint_path, str | PathLike):
                checkpoint_path.seek(0)
            inherited: Any = super().load_from_checkpoint
            return inherited(
                checkpoint_path, map_location, hparams_file, strict, False, **arguments
            )
        stored = checkpoint.get(checkpoints.MODULE, {}) | checkpoint.get("hyper_parameters", {})
        if hparams_file is not None:
            is_csv = str(hparams_file).lower().endswith(".csv")
            load = load_hparams_from_tags_csv if is_csv else load_hparams_from_yaml
            stored |= load(hparams_file)
        # A subclass may build its own network, and take other arguments.
        names = inspect.signature(cls.__init__).parameters
        takes_any = any(each.kind is each.VAR_KEYWORD for each in names.values())
        arguments = {k: v for k, v in stored.items() if k in names or takes_any} | arguments
        if arguments.get("network") is None and ("network" in names or takes_any):
            arguments["network"] = _network_of(checkpoint, checkpoint_path)
        module = cls(**arguments)
        module.on_load_checkpoint(checkpoint)
        try:
            module.load_state_dict(checkpoint["state_dict"], strict is not False)
        except RuntimeError as error:
            raise RuntimeError(
                "The checkpoint's weights do not fit the network; build the one that was trained, "
                f"and pass it as network=. {error}"
            ) from error
        is_device = isinstance(map_location, str | torch.device)
        return module.to(map_location) if is_device else module

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[checkpoints.NETWORK] = networks.described(self.network)
        checkpoint[checkpoints.MODULE] = {"learning_rate": float(self.learning_rate)}
        if self.self_supervised:
            checkpoint[checkpoints.MODULE]["self_supervised"] = True

    def forward(self, *arguments: Any, **options: Any) -> Any:
        return self.network(*arguments, **options)

    def training_step(self, batch: Batch | Measurements, index: int) -> Tensor:
        self._check(batch)
        if isinstance(batch, Measurements):
            errors = self._estimated_errors(batch)
            self._log_mean("train_loss", errors.total.mean())
            return errors.loss()
        error = (self._restored(batch) - batch.clean).square().flatten(1).mean(1)
        self._log_mean("train_psnr", -10 * (error + LEAST_ERROR).log10().mean())
        return patch_loss(error)

    def validation_step(self, batch: Batch | Measurements, index: int) -> None:
        self._check(batch)
        operator = batch.operator
        operator = operator.operator if isinstance(operator, Degradation) else operator
        if isinstance(batch, Measurements):
            errors = self._estimated_errors(batch)
            shown = [errors.image.abs() if errors.image.is_complex() else errors.image]
            self._log_mean("val_loss", errors.total.mean())
            if isinstance(operator, Identity):
                self._log_mean("val_estimated_psnr", errors.psnr())
        else:
            shown = restored, clean = [_planes(self._restored(batch)), _planes(batch.clean)]
            psnr = peak_signal_noise_ratio(restored, clean, 1.0, dim=(1, 2, 3))
            self._log_mean("val_psnr", psnr)
            ssim = structural_similarity_index_measure(restored, clean, data_range=1.0)
            self._log_mean("val_ssim", ssim)
        if index < _PICTURES and self.trainer.is_global_zero:
            if operator.works_on_pictures:
                size = shown[0].shape[-2:]
                shown.insert(0, nn.functional.interpolate(_planes(batch.degraded), size))
            rows = torch.cat(shown)
            # Real measurements come in any units.
            rows = rows / (float(rows.max()) or 1) if self.self_supervised else rows
            self._log_picture(f"sample-{index}", make_grid(rows.clamp(0, 1), nrow=len(shown[0])))

    def configure_optimizers(self) -> Any:
        weights = [p for p in self.parameters() if p.requires_grad]
        optimizer = Soap(weights, self.learning_rate, _WEIGHT_DECAY)
        steps = self.trainer.estimated_stepping_batches
        steps = math.inf if steps < 0 else steps

        def factor(step: int) -> float:
            warmed = (step + 1) / min(_WARM_UP_STEPS, 1 + steps / 10)
            return max(0, min(1, warmed, (1 - step / steps) / _DECAY_FRACTION))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # Hard thresholds give a rare huge gradient; one that is not finite is dropped.
        norm = nn.utils.clip_grad_norm_(self.parameters(), 1.0)
        if not norm.isfinite():
            optimizer.zero_grad()

    def _check(self, batch: Any) -> None:
        if isinstance(batch, Measurements) and not self.self_supervised:
            raise ValueError("This data has no clean images; give the module self_supervised=True.")
        if self.self_supervised and not isinstance(batch, Measurements):
            raise ValueError(
                "self_supervised=True takes a MeasurementDataModule; a PatchDataModule would take "
                "the files for clean and degrade them again."
            )

    def _estimated_errors(self, batch: Measurements) -> Errors:
        # The estimate is a small difference of large terms, which half precision would lose.
        with torch.autocast(self.device.type, enabled=False):
            return estimated_errors(self.network, batch, with_equivariance=self.training)

    def _log_mean(self, name: str, value: Any) -> None:
        """Log a value's mean over the epoch and over all processes."""
        self.log(
            name, value, on_step=False, on_epoch=True, prog_bar=True, batch_size=1, sync_dist=True
        )

    def _restored(self, batch: Batch) -> Tensor:
        operator: Any = batch.operator
        if getattr(self.network, "operator_tensors", ()):  # The batch's is the true, fixed one.
            own = self.network.operator
            operator = operator.replace(operator=own) if isinstance(operator, Degradation) else own
        image: Tensor = self.network(
            batch.degraded, operator, noise=batch.noise, contrast=batch.contrast
        )
        return image.abs() if image.is_complex() else image

    def _log_picture(self, name: str, picture: Tensor) -> None:
        for logger in self.loggers:
            if hasattr(logger, "log_image"):
                logger.log_image(name, [picture.cpu()])
            elif hasattr(getattr(logger, "experiment", None), "add_image"):
                logger.experiment.add_image(name, picture, self.global_step)  # type: ignore[attr-defined]
            elif logger.log_dir is not None:
                Path(logger.log_dir).mkdir(parents=True, exist_ok=True)
                write_image(Path(logger.log_dir) / f"{name}.png", picture, depth=8)


def _network_of(checkpoint: dict[str, Any], source: object) -> nn.Module | None:
    """Build the network that a checkpoint describes, or return None if it is too old to say."""
    if "l0torch" in checkpoint:
        return networks.from_tree(checkpoint["l0torch"], {}, source)
    if checkpoints.NETWORK in checkpoint:
        return networks.rebuilt(checkpoint[checkpoints.NETWORK])
    warn(
        "This checkpoint does not describe its network, so the default one gets its weights; if "
        "another was trained, pass that as network=."
    )
    return None


def _planes(batch: Tensor) -> Tensor:
    """Return the middle slice of each volume, or a batch of images unchanged."""
    return batch[:, :, batch.shape[2] // 2] if batch.ndim == 5 else batch
