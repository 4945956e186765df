"""Finds which pages of a file make up each volume."""

from dataclasses import dataclass, replace

from l0torch.files.page import Page, Place

_NAMED = "TZC"


@dataclass(frozen=True)
class Volume:
    """The pages that make up one channel of a stack at one time."""

    pages: list[int]
    """The pages' numbers in the file, from the first plane to the last."""
    channel: int
    channels: int


def volumes_of(pages: list[Page], axes: str | None = None) -> list[Volume]:
    """Group pages into one volume for each time and channel.

    ``axes`` overrules what the file says. A single unnamed axis is taken as depth.
    """
    places = _places(pages, axes)
    groups: dict[tuple[int, ...], list[int]] = {}
    for number, place in enumerate(places):
        others = (n for axis, n in zip(place.axes, place.index, strict=True) if axis != "Z")
        groups.setdefault((place.image, *others), []).append(number)
    volumes = []
    for numbers in groups.values():
        first = places[numbers[0]]
        if len(numbers) < first.size_of("Z"):
            raise ValueError(
                f"Only {len(numbers)} of the stack's {first.size_of('Z')} planes are in this "
                "file; export the stack as one file."
            )
        if len({pages[number].pixels.shape for number in numbers}) > 1:
            raise ValueError("The pages differ in size, so they are no volume.")
        numbers.sort(key=lambda number: places[number].along("Z"))
        volumes.append(Volume(numbers, first.along("C"), first.size_of("C")))
    return volumes


def _places(pages: list[Page], axes: str | None) -> list[Place]:
    places = [page.place for page in pages if page.place is not None]
    if len(places) < len(pages):
        places = Place.all_of("Q", (len(pages),))
    return [_named(place, axes) for place in places]


def _named(place: Place, axes: str | None) -> Place:
    kept = [n for n, size in enumerate(place.sizes) if size > 1]
    sizes, index = (tuple(each[n] for n in kept) for each in (place.sizes, place.index))
    names = "".join(place.axes[n] for n in kept)
    unnamed = [axis for axis in names if axis not in _NAMED]
    if axes is not None:
        names = axes.upper().removesuffix("YX")
        if len(names) != len(sizes) or len(set(names) & set(_NAMED)) != len(names):
            raise ValueError(
                f"--axes must give one of T, Z and C to each of the axes {sizes}, not {axes}."
            )
    elif "Z" not in names and len(unnamed) == 1:
        names = names.replace(unnamed[0], "Z")
    elif "Z" not in names and unnamed:
        raise ValueError(f"The file does not name its axes, {sizes}; give --axes, such as CZYX.")
    return replace(place, axes=names, sizes=sizes, index=index)
