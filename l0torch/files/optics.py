"""Holds what a file says of the microscope that took one channel."""

import math
from dataclasses import dataclass
from typing import Any

WIDEFIELD = "WideField"
CONFOCAL = "LaserScanningConfocalMicroscopy"
SPINNING_DISK = "SpinningDiskConfocal"
BRIGHT_FIELD = "BrightField"
MULTIPHOTON = "MultiPhotonMicroscopy"
STED = "STED"
OTHER = "Other"
_MODES = {
    *(WIDEFIELD, CONFOCAL, SPINNING_DISK, BRIGHT_FIELD, MULTIPHOTON, STED, OTHER),
    *("SlitScanConfocal", "StructuredIllumination", "SingleMoleculeImaging", "SpectralImaging"),
    *("TotalInternalReflection", "FluorescenceLifetime", "FluorescenceCorrelationSpectroscopy"),
    *("NearFieldScanningOpticalMicroscopy", "SecondHarmonicGenerationImaging", "PALM", "STORM"),
    *("TIRF", "FSM", "LCM", "SweptFieldConfocal", "SPIM"),
}
_INDICES = {"oil": 1.518, "water": 1.333, "waterdipping": 1.333, "air": 1.0, "dry": 1.0}
_INDICES |= {"glycerol": 1.46, "glyc": 1.46}


@dataclass(frozen=True)
class Optics:
    """One channel's optics as they are stated, however unlikely. What is not stated is None."""

    name: str = ""
    mode: str | None = None
    """How the picture was formed, as one of OME's acquisition modes."""
    aperture: float | None = None
    index: float | None = None
    """The refractive index of the immersion medium."""
    emission: float | None = None
    """The emission wavelength. It and ``excitation`` are in nanometres."""
    excitation: float | None = None
    pinhole: float | None = None
    """The pinhole's diameter, in Airy units at the emission wavelength."""
    magnification: float | None = None
    is_section: bool = False
    """Whether the picture is an XZ scan, whose rows follow the optical axis."""


def number(value: Any, unit: float = 1.0) -> float | None:
    """Return a metadata value times its unit, or None if the value is unknown.

    Instruments mark an unknown value by leaving it out, or with text, zero or a negative number.
    """
    try:
        scaled = float(value) * unit
    except (TypeError, ValueError):
        return None
    return scaled if 0 < scaled < math.inf else None


def index_of(stated: Any, immersion: str | None) -> float | None:
    """Return the refractive index that is stated, or else that of the medium that is named."""
    return number(stated) or _INDICES.get((immersion or "").strip().lower())


def mode_of(mode: str | None, illumination: str | None = None) -> str | None:
    """Return OME's acquisition mode for the mode and illumination in an OME or Zeiss file."""
    if illumination == "Transmitted":
        return BRIGHT_FIELD
    return (mode if mode in _MODES else OTHER) if mode else None


def airy_units(diameter: float | None, optics: Optics) -> float | None:
    """Convert a pinhole's diameter from µm to Airy units, assuming it lies in the image plane."""
    if not (diameter and optics.magnification and optics.aperture and optics.emission):
        return None
    return number(diameter / optics.magnification * optics.aperture / optics.emission / 1.22e-3)
