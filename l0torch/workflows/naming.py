"""Names the results that the caller has not named, and recognises them later."""

import itertools
import re
from pathlib import Path

from l0torch.files.formats import BY_SUFFIX, SUFFIXES, suffix_of
from l0torch.workflows.names import ENDINGS
from l0torch.workflows.options import Options

_HDF5 = ".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".mrd"
SCAN_SUFFIXES = {"ct": (*BY_SUFFIX, ".mat", *_HDF5), "mri": (".npy", ".mat", ".cfl", *_HDF5)}
"""The suffixes that the tasks ct and mri look for in a folder."""
_ONLY_READ = *_HDF5, ".mat", ".cfl", ".hdr"
_OF_RESULT = re.compile(rf"-({'|'.join(ENDINGS.values())})(-pick\d+)?(\.ome)?$")


def writable(name: Path, asked: str | None = None) -> Path:
    """Return the output's name: with the suffix that is asked for, or else one that is written."""
    suffix = suffix_of(name)
    if asked is None and suffix in BY_SUFFIX and suffix not in SUFFIXES:
        asked = BY_SUFFIX[suffix].written_as
    elif asked is None and suffix in _ONLY_READ:
        asked = "tif"
    if asked is None:
        return name
    return name.with_name(f"{name.name[: len(name.name) - len(suffix)]}.{asked.lstrip('.')}")


def ending_for(options: Options) -> str:
    """Return what a result's name adds to its input's, including the number of any ``pick``."""
    return ENDINGS[options.task] + ("" if options.pick is None else f"-pick{options.pick}")


def with_ending(path: Path, ending: str) -> Path:
    """Add a word to a file's name before its suffixes, as in ``cell-denoised.ome.tif``."""
    cut = len(path.name) - len(suffix_of(path))
    cut -= len(".ome") * path.name[:cut].lower().endswith(".ome")
    return path.with_name(f"{path.name[:cut]}-{ending}{path.name[cut:]}")


def is_result(path: Path) -> bool:
    """Return True if a file has the name that a picture task gives to its results."""
    return _OF_RESULT.search(path.name[: len(path.name) - len(suffix_of(path))]) is not None


def place_for_original(path: Path) -> Path:
    """Return a free name for an input that is to be replaced, with a suffix that is not read."""
    endings = ("original" if n == 1 else f"original-{n}" for n in itertools.count(1))
    places = (path.with_name(f"{path.name}.{ending}") for ending in endings)
    return next(place for place in places if not (place.exists() or place.is_symlink()))
