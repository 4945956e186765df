"""Metadata is kept, or dropped whole with a warning whose text does not vary."""

import struct
import warnings
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from PIL import Image, IptcImagePlugin, PngImagePlugin

import l0torch as l0
from tests.files.samples import by_pillow, with_segment

pytestmark = pytest.mark.filterwarnings("error")

RIGHTS = b"\x1c\x02\x74\0\x08A. Maker"
XMP = (
    '<x:xmpmeta xmlns:x="adobe:ns:meta/"><r:RDF xmlns:r="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
    '<r:Description xmlns:dc="http://purl.org/dc/elements/1.1/" dc:rights="Ménière" {}'
    "</r:Description></r:RDF></x:xmpmeta>"
)
CLAIMS = {
    "gain map": 'xmlns:g="http://ns.adobe.com/hdr-gain-map/1.0/" g:Version="1.0" '
    'xmlns:C="http://ns.google.com/photos/1.0/container/"><C:Directory>GainMap</C:Directory>',
    "video": 'xmlns:G="http://ns.google.com/photos/1.0/camera/" G:MotionPhoto="1">',
    "more XMP": 'xmlns:n="http://ns.adobe.com/xmp/note/" n:HasExtendedXMP="0A">',
}


@pytest.fixture
def copied(tmp_path):
    def copy(content, *suffixes):
        source = tmp_path / "original"
        source.write_bytes(content)
        for number, suffix in enumerate(suffixes):
            target = tmp_path / f"{number}{suffix}"
            l0.write_image(target, l0.read_image(source), like=source)
            source = target
        return source

    return copy


def with_resource(code, body):
    resource = b"8BIM" + struct.pack(">HHI", code, 0, len(body)) + body + bytes(len(body) % 2)
    return with_segment(by_pillow("JPEG"), 0xED, b"Photoshop 3.0\0" + resource)


@pytest.mark.parametrize("suffixes", [[".jpg"], [".tif"], [".tif", ".tif", ".jpg"]])
def test_iptc_is_kept_in_jpeg_and_tiff(copied, suffixes):
    with Image.open(copied(with_resource(0x0404, RIGHTS), *suffixes)) as copy:
        assert IptcImagePlugin.getiptcinfo(copy) == {(2, 116): b"A. Maker"}


def test_comments_and_a_pngs_iptc_are_kept(copied):
    with Image.open(copied(by_pillow("JPEG", comment="A harbour"), ".jpg", ".png")) as copy:
        assert copy.text == {"Comment": "A harbour"}
    info = PngImagePlugin.PngInfo()
    info.add_text("Raw profile type iptc", f"\niptc\n13\n{RIGHTS.hex()}\n")
    with Image.open(copied(by_pillow("PNG", pnginfo=info), ".png")) as copy:
        assert RIGHTS.hex() in copy.text["Raw profile type iptc"]


@pytest.mark.parametrize("claim", CLAIMS.values(), ids=CLAIMS)
@pytest.mark.parametrize("suffix", [".jpg", ".png"])
def test_xmp_stops_declaring_what_is_no_longer_attached(copied, claim, suffix):
    content = by_pillow("JPEG", xmp=XMP.format(claim).encode()) + by_pillow("JPEG", "L")
    with pytest.warns(l0.RestorationWarning, match="lacks the original's gain map") as caught:
        path = copied(content, suffix)
    with Image.open(path) as copy:
        (description,) = ElementTree.fromstring(copy.info["xmp"])[0]
    assert (list(description.attrib.values()), len(description), len(caught)) == (["Ménière"], 0, 1)


def lossy_files():
    yield with_resource(0x0404, RIGHTS), ".png", "IPTC"
    yield with_resource(2000, bytes(26)), ".jpg", "paths"
    yield by_pillow("MPO", frames=2), ".jpg", "attached data"
    yield with_segment(by_pillow("JPEG"), 0xEB, b"JP\0\1" + bytes(20)), ".jpg", "credentials"
    yield by_pillow("TIFF", tiffinfo={34665: {33434: 0.01}}), ".tif", "EXIF"
    resolution_as_text = struct.pack("<IHHHI4sI", 8, 1, 282, 2, 3, b"72", 0)
    yield (
        with_segment(by_pillow("JPEG"), 0xE1, b"Exif\0\0II*\0" + resolution_as_text),
        ".jpg",
        "EXIF",
    )


@pytest.mark.parametrize(
    ("content", "suffix", "words"), list(lossy_files()), ids=lambda v: str(v)[:9]
)
def test_what_is_dropped_is_named(copied, content, suffix, words):
    with pytest.warns(l0.RestorationWarning, match=words):
        copied(content, suffix)


def test_warnings_have_the_same_text_for_other_files_and_figures(tmp_path):
    kernel = np.pad(l0.Blur.gaussian(1.2, 9).kernel.numpy(), 11)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for n in (1, 2):
            path = tmp_path / f"{n}.tif"
            tifffile.imwrite(path, kernel + 0.002 * n, resolution=(1e5 * n,) * 2, resolutionunit=2)
            l0.read_kernel(path)
            l0.write_image(path.with_suffix(".jpg"), kernel, like=path)
    assert {each.category for each in caught} == {l0.RestorationWarning}
    assert (len(caught), len({str(each.message) for each in caught})) == (4, 2)


def test_ome_links_follow_the_new_name_without_a_uuid_on_the_root(tmp_path):
    blocks = "".join(
        f'<TiffData FirstC="{c}" IFD="0" PlaneCount="2">'
        f'<UUID FileName="{name}">urn:uuid:{c}</UUID></TiffData>'
        for c, name in enumerate(("in.ome.tif", "other.ome.tif"))
    )
    xml = (
        '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><Image ID="Image:0">'
        '<Pixels ID="Pixels:0" Type="uint8" DimensionOrder="XYZCT" SizeX="8" SizeY="8" SizeZ="2" '
        f'SizeC="2" SizeT="1">{blocks}</Pixels></Image></OME>'
    )
    source, target = tmp_path / "in.ome.tif", tmp_path / "out.ome.tif"
    tifffile.imwrite(source, np.zeros((2, 8, 8), np.uint8), description=xml, metadata=None)
    l0.write_image(target, l0.read_image(source), like=source)
    links = ElementTree.fromstring(tifffile.tiffcomment(target)).iterfind(".//{*}UUID")
    assert [link.get("FileName") for link in links] == ["out.ome.tif", "other.ome.tif"]
