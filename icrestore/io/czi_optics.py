"""Spacing and optics, out of a CZI file's XML."""

from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from icrestore.io.ome_optics import MODES
from icrestore.io.optics import MEDIA, Camera, Channel, Optics, Position, Spacing, number, positive

_IMAGE = "Metadata/Information/Image"


def _instrument(root: Element, kind: str, reference: Element | None) -> Element:
    nodes = root.findall(f"Metadata/Information/Instrument/{kind}s/{kind}")
    if reference is not None:
        nodes = [node for node in nodes if node.get("Id") == reference.get("Id")]
    return nodes[0] if len(nodes) == 1 else Element(kind)


def _channel(root: Element, node: Element) -> Channel:
    detector = _instrument(root, "Detector", node.find("DetectorSettings/Detector"))
    camera = Camera(
        detector.findtext("Manufacturer/Model")
        or detector.get("Name")
        or detector.findtext("Type", ""),
        positive(node.findtext("ExposureTime"), 1e-9),
        number(node.findtext("DetectorSettings/Gain")),
        number(node.findtext("DetectorSettings/Offset")),
        node.findtext("DetectorSettings/Binning", "").replace(",", "x"),
    )
    modality = MODES.get(node.findtext("AcquisitionMode", ""), "")
    is_transmitted = node.findtext("ContrastMethod", "Fluorescence") != "Fluorescence"
    return Channel(
        node.get("Name", ""),
        positive(node.findtext("EmissionWavelength")),
        positive(node.findtext("ExcitationWavelength")),
        "brightfield" if is_transmitted and modality == "widefield" else modality,
        positive(node.findtext("PinholeSizeAiry")),
        camera=camera,
    )


def parse(xml: str, scene: int, channels: range) -> dict[str, Any]:
    """The fields of a `Picture` that holds those channels of a scene."""
    root = ElementTree.fromstring(xml or "<none/>")
    lens = _instrument(root, "Objective", root.find(f"{_IMAGE}/ObjectiveSettings/ObjectiveRef"))
    nodes = root.findall(f"{_IMAGE}/Dimensions/Channels/Channel")[channels.start : channels.stop]
    optics = Optics(
        positive(lens.findtext("LensNA")),
        positive(root.findtext(f"{_IMAGE}/ObjectiveSettings/RefractiveIndex"))
        or positive(lens.findtext("ImmersionRefractiveIndex"))
        or MEDIA.get(lens.findtext("Immersion", "").lower()),
        positive(lens.findtext("NominalMagnification")),
        lens.findtext("Manufacturer/Model") or lens.get("Name", ""),
        tuple(_channel(root, node) for node in nodes) if len(nodes) == len(channels) else (),
    )
    steps = (root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{a}']/Value") for a in "ZYX")
    z, y, x = (positive(metres, 1e6) for metres in steps)
    period = positive(root.findtext(f"{_IMAGE}/Dimensions/T/Positions/Interval/Increment"))
    found: dict[str, Any] = {"optics": optics, "spacing": Spacing(z, y, x, period)}
    for node in root.findall(f"{_IMAGE}/Dimensions/S/Scenes/Scene[@Index='{max(scene, 0)}']"):
        found["name"] = node.get("Name", "")
        for stage in node.findall("Positions/Position")[:1]:
            found["position"] = Position(*(number(stage.get(axis)) for axis in "ZYX"))
    return found
