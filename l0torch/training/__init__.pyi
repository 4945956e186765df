from .data import PatchDataModule as PatchDataModule
from .module import RestorationModule as RestorationModule
