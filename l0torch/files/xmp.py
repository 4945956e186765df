"""Removes from XMP what no longer holds: the orientation, and references to attached data."""

import re
from dataclasses import replace
from typing import Any
from xml.dom import minidom
from xml.parsers.expat import ExpatError

from l0torch.files.page import Page

ATTACHMENTS = "gain map, depth map, video or other attached data"

_OF_ATTACHMENTS = re.compile(
    r"ns\.adobe\.com/(hdr-gain-map|xmp/note)/|ns\.apple\.com/HDRGainMap/"
    r"|ns\.google\.com/photos/(dd/|1\.0/(container|depthmap|image|audio)/)"
)
"""The namespaces that describe data stored beside the picture."""
_OF_VIDEO = re.compile("MotionPhoto|MicroVideo")
"""The properties of motion photos, which Google keeps in a namespace with others that stay."""


def with_xmp(page: Page, xmp: Any) -> Page:
    """Give the page this XMP, less its orientation and its claims about attached data."""
    if not xmp or not isinstance(xmp, str | bytes):
        return page
    text = xmp.encode() if isinstance(xmp, str) else xmp
    text = re.sub(rb"""(tiff:Orientation(?:=["']|>))[2-8]""", rb"\g<1>1", text)
    plain = text.decode("latin-1")
    if not (_OF_ATTACHMENTS.search(plain) or _OF_VIDEO.search(plain)):
        return replace(page, xmp=text)
    try:
        document = minidom.parseString(text.rstrip(b"\0"))
        _prune(document)
        text = b"".join(node.toxml().encode() for node in document.childNodes)
    except (ExpatError, RecursionError):
        return page.without("XMP")
    return replace(page, xmp=text).without(ATTACHMENTS)


def _prune(parent: Any) -> None:
    for element in [node for node in parent.childNodes if node.nodeType == node.ELEMENT_NODE]:
        if _is_of_attachment(element):
            parent.removeChild(element)
            continue
        for attribute in list(element.attributes.values()):
            is_declaration = attribute.prefix == "xmlns" and _OF_ATTACHMENTS.search(attribute.value)
            if is_declaration or _is_of_attachment(attribute):
                element.removeAttributeNode(attribute)
        _prune(element)


def _is_of_attachment(node: Any) -> bool:
    is_video = node.prefix != "xmlns" and _OF_VIDEO.match(node.localName)
    return bool(is_video or _OF_ATTACHMENTS.search(node.namespaceURI or ""))
