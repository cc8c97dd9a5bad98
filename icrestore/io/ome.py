"""Keeps an OME-TIFF's own XML, and corrects what a restoration changes in it."""

from xml.etree import ElementTree

import numpy as np

_TYPES = {"float32": "float", "float64": "double"}


def can_hold(pixels: np.ndarray, axes: str) -> bool:
    is_known = pixels.dtype.name in _TYPES or (pixels.dtype.kind in "iu" and pixels.itemsize < 8)
    return is_known and set(axes) <= set("TZCYXS") and axes.endswith(("YX", "YXS"))


def update(xml: str, pixels: np.ndarray, axes: str, zoom: float) -> bytes:
    """The XML for `pixels`, written as one file with its planes in order."""
    root = ElementTree.fromstring(xml)
    space = root.tag[1:].partition("}")[0]
    ElementTree.register_namespace("", space)
    root.attrib.pop("UUID", None)  # which names the input, among the files of its set
    node = root.find(".//{*}Pixels")
    assert node is not None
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
    planes = np.prod([n for n, axis in zip(pixels.shape, axes, strict=True) if axis not in "YXS"])
    data = ElementTree.Element(f"{{{space}}}TiffData", IFD="0", PlaneCount=str(int(planes)))
    node.insert(len(node.findall("{*}Channel")), data)
    return ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True)
