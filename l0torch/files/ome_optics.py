"""Reads and writes the optics of each channel in OME-XML."""

from collections.abc import Sequence
from dataclasses import replace
from xml.etree.ElementTree import Element, SubElement, fromstring

from l0torch.files.ome import MICROMETRES, as_text
from l0torch.files.optics import Optics, airy_units, index_of, mode_of, number

_NAMESPACE = "l0torch/optics"
"""The namespace of the annotations that hold what OME has no attribute for."""
_PINHOLE, _ROWS = "PinholeAiryUnits", "RowsAlong"
_NOTHING = Element("Nothing")


def optics_in(description: str) -> list[list[Optics]]:
    """Return the optics of each channel of each image."""
    root = fromstring(description)
    objectives = {each.get("ID"): each for each in root.iterfind(".//{*}Objective")}
    notes = {
        each.get("ID"): {pair.get("K"): pair.text for pair in each.iterfind(".//{*}M")}
        for each in root.iterfind(f".//{{*}}MapAnnotation[@Namespace='{_NAMESPACE}']")
    }
    only = next(iter(objectives.values())) if len(objectives) == 1 else _NOTHING
    images = []
    for image in root.iterfind(".//{*}Pixels/.."):
        settings = next(image.iterfind("{*}ObjectiveSettings"), _NOTHING)
        objective = objectives.get(settings.get("ID"), only)
        lens = Optics(
            aperture=number(objective.get("LensNA")),
            index=index_of(settings.get("RefractiveIndex"), objective.get("Immersion"))
            or index_of(None, settings.get("Medium")),
            magnification=number(objective.get("NominalMagnification")),
        )
        channels = []
        for channel in image.findall("{*}Pixels/{*}Channel") or [_NOTHING]:
            links = (each.get("ID") for each in channel.iterfind("{*}AnnotationRef"))
            noted = next((notes[link] for link in links if link in notes), {})
            channels.append(_of_channel(channel, lens, noted))
        images.append(channels)
    return images


def _of_channel(channel: Element, lens: Optics, noted: dict[str | None, str | None]) -> Optics:
    def length(name: str, unit: str, per_micrometre: float) -> float | None:
        micrometres = MICROMETRES.get(channel.get(f"{name}Unit", unit), 0)
        return number(channel.get(name), micrometres * per_micrometre)

    optics = replace(
        lens,
        name=channel.get("Name", ""),
        mode=mode_of(channel.get("AcquisitionMode"), channel.get("IlluminationType")),
        emission=length("EmissionWavelength", "nm", 1000),
        excitation=length("ExcitationWavelength", "nm", 1000),
        is_section=noted.get(_ROWS) == "Z",
    )
    pinhole = number(noted.get(_PINHOLE)) or airy_units(length("PinholeSize", "µm", 1), optics)
    return replace(optics, pinhole=pinhole)


def describe(root: Element, images: Sequence[Sequence[Optics]]) -> None:
    """Add the optics to a document that has the elements of these images and their channels."""
    instrument = Element("Instrument", ID="Instrument:0")
    notes = Element("StructuredAnnotations")
    for n, (image, channels) in enumerate(zip(root, images, strict=True)):
        if not channels:
            continue
        lens, name = channels[0], f"Objective:{n}"
        stated = _texts(LensNA=lens.aperture, NominalMagnification=lens.magnification)
        SubElement(instrument, "Objective", stated, ID=name)
        image.insert(0, Element("ObjectiveSettings", _texts(RefractiveIndex=lens.index), ID=name))
        image.insert(0, Element("InstrumentRef", ID="Instrument:0"))
        for channel, optics in zip(image.iterfind("Pixels/Channel"), channels, strict=True):
            _describe_channel(channel, optics, notes)
    root[:] = [instrument] * (len(instrument) > 0) + list(root) + [notes] * (len(notes) > 0)


def _describe_channel(channel: Element, optics: Optics, notes: Element) -> None:
    channel.attrib |= _texts(
        Name=optics.name,
        AcquisitionMode=optics.mode,
        EmissionWavelength=optics.emission,
        ExcitationWavelength=optics.excitation,
    )
    if noted := _texts(**{_PINHOLE: optics.pinhole, _ROWS: "Z" * optics.is_section}):
        name = f"Annotation:{len(notes)}"
        SubElement(channel, "AnnotationRef", ID=name)
        note = SubElement(notes, "MapAnnotation", ID=name, Namespace=_NAMESPACE)
        pairs = SubElement(note, "Value")
        for key, text in noted.items():
            SubElement(pairs, "M", K=key).text = text


def _texts(**values: str | float | None) -> dict[str, str]:
    """Return the values that are known, as the text of attributes."""
    return {k: as_text(v) if isinstance(v, str) else f"{v:.12g}" for k, v in values.items() if v}
