"""Chooses the ideal microscope PSF that a file's metadata describes, or says what it lacks."""

import math
from dataclasses import dataclass
from functools import lru_cache

from l0torch.files import optics
from l0torch.files.ome import Spacing
from l0torch.files.optics import Optics
from l0torch.files.page import Page
from l0torch.workflows.output import Output

_KINDS = {optics.WIDEFIELD: "widefield"}
_KINDS |= dict.fromkeys((optics.CONFOCAL, optics.SPINNING_DISK), "confocal")
_APERTURES, _INDICES, _NANOMETRES, _PINHOLES = (0.02, 1.7), (1, 1.8), (200, 2000), (0.1, 20)
_PIXELS = 0.01, 10
"""The plausible range of a pixel's side, in Airy radii."""
_DEPTHS = 0.001, 200
"""The plausible range of the step in depth, in micrometres."""
_PARTS_NAMED = 4
_ALONE = "so each plane is restored alone"
_BLIND = "so the blur is estimated plane by plane."


@dataclass(frozen=True)
class Choice:
    """Holds the kernel that one channel's optics give, if any, and the note on it."""

    note: str
    """The values that were used, or those that are missing and how to give them."""
    kernel: str | None = None
    """The microscope as ``--kernel`` spells it, or None if the blur must be estimated."""
    in_depth: bool = False


def choice_for(page: Page, trusts_spacing: bool) -> Choice | None:
    """Return the choice for a page, or None if its format does not describe microscopes."""
    if page.optics is None or page.place is None or page.channels > 1:
        return None
    # Programs that know no spacing write 1.
    is_unset = page.spacing[1:] == (1, 1) and not trusts_spacing
    spacing = (None, None, None) if is_unset else page.spacing
    return _choice(page.optics, spacing, page.place.size_of("Z") > 1, page.place.is_split)


def report(pages: list[Page], choices: list[Choice | None], output: Output) -> None:
    """Add each choice's note once, with the channels that it concerns unless that is all."""
    places = {(p.place.image, p.place.along("C")): n for n, p in enumerate(pages) if p.place}
    has_images = len({image for image, _ in places}) > 1
    concerned: dict[str, list[str]] = {}
    for (image, channel), n in places.items():
        if (choice := choices[n]) is not None:
            words = f"image {image}, " * has_images + f"channel {channel}"
            concerned.setdefault(choice.note, []).append(words)
    for note, parts in concerned.items():
        where = "; ".join(parts[:_PARTS_NAMED]) + " and others" * (len(parts) > _PARTS_NAMED)
        output.notes.append(note if len(parts) == len(places) else f"{where.capitalize()}: {note}")
    kernels = dict.fromkeys(choice.kernel if choice else None for choice in choices)
    if any(kernels):
        names = ", ".join(kernel or "estimated" for kernel in kernels)
        output.facts |= {"blur": names, "blur_estimated": False}


@lru_cache(64)
def _choice(stated: Optics, spacing: Spacing, is_stack: bool, is_split: bool) -> Choice:
    kind = _KINDS.get(stated.mode or (optics.CONFOCAL if stated.pinhole else optics.WIDEFIELD))
    if kind is None:
        return Choice(
            f"No kernel is built in for the file's acquisition mode, {stated.mode}, {_BLIND} "
            "Give a measured one as --kernel."
        )
    aperture, emission, index = stated.aperture or 0, stated.emission or 0, stated.index or 0
    faults = {
        "APERTURE": _fault("numerical aperture", stated.aperture, _APERTURES),
        "WAVELENGTH": _fault("emission wavelength", stated.emission, _NANOMETRES, " nm"),
        "INDEX": _fault("refractive index", stated.index, _INDICES),
    }
    lens = [f"{value:.4g}" for value in (aperture, emission, index)]
    if not (faults["APERTURE"] or faults["INDEX"]) and float(lens[0]) >= float(lens[2]):
        faults["INDEX"] = f"a refractive index of {lens[2]}, too low for its aperture of {lens[0]}"
    lacks = [fault for fault in faults.values() if fault]
    words = [word if faults[word] else value for word, value in zip(faults, lens, strict=True)]
    remedies = [f"{kind}:{','.join(words)} as --kernel"] if lacks else []
    radius = None if lacks else 0.61e-3 * emission / aperture
    span = (radius * _PIXELS[0], radius * _PIXELS[1]) if radius else (0, math.inf)
    sides = [_fault("pixel size", side, span, " µm") for side in spacing[1:]]
    if fault := sides[0] or sides[1]:
        lacks.append(fault)
        remedies.append("--voxel Z,Y,X in µm")
    if lacks:
        return Choice(f"The file gives {_listed(lacks)}, {_BLIND} Give {', and '.join(remedies)}.")
    values, taken, remarks = _completed(stated, kind, lens)
    flat = _fault("step in depth", spacing[0], _DEPTHS, " µm")
    if is_stack and is_split:
        remarks.append(f"It holds only a part of the stack, {_ALONE}; export it as one file.")
    elif is_stack and flat:
        remarks.append(f"It gives {flat}, {_ALONE}; give --voxel Z,Y,X in µm.")
    in_depth = is_stack and not (flat or is_split)
    size = "×".join(f"{side:.3g}" for side in spacing[0 if in_depth else 1 :])
    cell = f"{'voxels' if in_depth else 'pixels'} of {size} µm" + " in XZ" * stated.is_section
    note = f"The {kind} kernel, for {cell}, has the file's {_listed(taken)}."
    return Choice(" ".join([note, *remarks]), f"{kind}:{','.join(values)}", in_depth)


def _completed(
    stated: Optics, kind: str, lens: list[str]
) -> tuple[list[str], list[str], list[str]]:
    """Return the kernel's parameters, descriptions of the stated ones, and notes on the rest."""
    taken = [f"aperture {lens[0]}", f"emission {lens[1]} nm", f"index {lens[2]}"]
    remarks, values = [], lens.copy()
    if stated.mode is None:
        other = "widefield" if kind == "confocal" else "confocal"
        remarks.append(
            f"It gives no acquisition mode; if that is {other}, "
            f"give {other}:{','.join(lens)} as --kernel."
        )
    if kind == "widefield":
        return values, taken, remarks
    if pinhole := _fault("pinhole", stated.pinhole, _PINHOLES, " Airy units"):
        values.append("1")
        remarks.append(f"It gives {pinhole}, so 1 Airy unit is taken.")
    else:
        values.append(f"{stated.pinhole:.3g}")
        taken.append(f"pinhole {values[-1]} Airy units")
    if laser := _fault("excitation", stated.excitation, (_NANOMETRES[0], float(lens[1])), " nm"):
        remarks.append(f"It gives {laser}, so the emission is taken.")
    else:
        values.append(f"{stated.excitation:.4g}")
        taken.append(f"excitation {values[-1]} nm")
    if pinhole or laser:
        remarks.append(f"To set them, give {kind}:{','.join(lens)},PINHOLE,EXCITATION as --kernel.")
    return values, taken, remarks


def _fault(name: str, value: float | None, span: tuple[float, float], unit: str = "") -> str | None:
    """Return words for a value that is missing or implausible, or None if it is usable."""
    if value is None:
        return f"no {name}"
    return None if span[0] <= value <= span[1] else f"an unlikely {name} of {value:.4g}{unit}"


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
