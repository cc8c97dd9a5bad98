"""Keeps an OME-TIFF's own XML, and corrects what a restoration changes in it."""

from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

_TYPES = {"float32": "float", "float64": "double"}


def can_hold(pixels: np.ndarray, axes: str) -> bool:
    is_known = pixels.dtype.name in _TYPES or (pixels.dtype.kind in "iu" and pixels.itemsize < 8)
    return is_known and set(axes) <= set("TZCYXS") and axes.endswith(("YX", "YXS"))


def _stored(root: Element) -> list[Element]:
    return root.findall(".//{*}Pixels[{*}TiffData]")


def describes_one(xml: str) -> bool:
    """False for XML that is left to another file, or that shares the pages among several images."""
    return "Pixels" in xml and len(_stored(ElementTree.fromstring(xml))) < 2


def _parsed(xml: str) -> tuple[Element, str]:
    """The root, and the tag of its TiffData."""
    root = ElementTree.fromstring(xml)
    space = root.tag[1:].partition("}")[0]
    ElementTree.register_namespace("", space)
    root.attrib.pop("UUID", None)  # which names the input, among the files of its set
    return root, f"{{{space}}}TiffData"


def _correct(node: Element, pixels: np.ndarray, axes: str, zoom: float) -> None:
    """Leaves it without TiffData."""
    for axis in "XY":
        node.set(f"Size{axis}", str(pixels.shape[axes.index(axis)]))
        if zoom != 1 and (size := node.get(f"PhysicalSize{axis}")):
            node.set(f"PhysicalSize{axis}", repr(float(size) / zoom))
    outer = [axis for axis in reversed(axes) if axis in "CZT"]
    node.set("DimensionOrder", "XY" + "".join(outer + [a for a in "CZT" if a not in outer]))
    node.set("Type", _TYPES.get(pixels.dtype.name, pixels.dtype.name))
    node.set("BigEndian", "false")
    node.attrib.pop("SignificantBits", None)
    for old in node.findall("{*}TiffData"):
        node.remove(old)


def update(xml: str, pixels: np.ndarray, axes: str, zoom: float) -> bytes:
    """The XML for `pixels`, written as one file with its planes in order."""
    root, tag = _parsed(xml)
    node, *_ = _stored(root) or root.findall(".//{*}Pixels")
    _correct(node, pixels, axes, zoom)
    planes = np.prod([n for n, axis in zip(pixels.shape, axes, strict=True) if axis not in "YXS"])
    data = Element(tag, IFD="0", PlaneCount=str(int(planes)))
    node.insert(len(node.findall("{*}Channel")), data)
    return ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True)


def resized(xml: str, sizes: dict[str, int]) -> str:
    """For the same planes along other axes. The first channels stay, if there are enough."""
    root, tag = _parsed(xml)
    node, *_ = _stored(root) or root.findall(".//{*}Pixels")
    for axis in "ZT":
        node.set(f"Size{axis}", str(sizes[axis]))
    node.set("SizeC", str(sizes["C"] * sizes["S"]))
    channels = node.findall("{*}Channel")
    for old in (*channels, *node.findall("{*}Plane")):
        node.remove(old)
    if len(channels) < sizes["C"]:
        name = tag.replace("TiffData", "Channel")
        channels = [Element(name, ID=f"Channel:0:{index}") for index in range(sizes["C"])]
    for channel in channels:
        channel.set("SamplesPerPixel", str(sizes["S"]))
    node[:0] = channels[: sizes["C"]]
    return ElementTree.tostring(root, encoding="unicode")


def by_position(xml: str, pixels: np.ndarray, axes: str, zoom: float) -> bytes | None:
    """As `update`, with an image for each place along R. None if the XML has other images."""
    if "Pixels" not in xml or not set(axes) <= set("RTZCYXS"):
        return None
    (root, tag), sizes = _parsed(xml), dict(zip(axes, pixels.shape, strict=True))
    nodes, channels = _stored(root), str(sizes.get("C", 1) * sizes.get("S", 1))
    if len(nodes) != sizes["R"] or any(node.get("SizeC") != channels for node in nodes):
        return None
    outer = [axis for axis in axes if axis not in "YXS"]
    planes: list[list[Element]] = [[] for _ in nodes]
    for page, index in enumerate(np.ndindex(*(sizes[axis] for axis in outer))):
        place = dict(zip(outer, index, strict=True))
        first = {f"First{axis}": str(place.get(axis, 0)) for axis in "CZT"}
        planes[place["R"]].append(Element(tag, first, IFD=str(page), PlaneCount="1"))
    for node, data in zip(nodes, planes, strict=True):
        _correct(node, pixels, axes, zoom)
        for axis in "ZT":  # an acquisition that was stopped has other sizes than it planned
            node.set(f"Size{axis}", str(sizes.get(axis, 1)))
        start = len(node.findall("{*}Channel"))
        node[start:start] = data
    return ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True)
