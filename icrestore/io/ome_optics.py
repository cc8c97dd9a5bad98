"""Spacing and optics, out of OME-XML and into it (the 2016-06 schema)."""

from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from icrestore.io.optics import (
    MEDIA,
    Camera,
    Channel,
    Modality,
    Optics,
    Position,
    Spacing,
    number,
    positive,
)
from icrestore.io.picture import Picture
from icrestore.io.pixel_size import micrometres

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_PINHOLE = "PinholeAiryUnits"  # the schema has only a length, so this goes in an annotation
_SECONDS = {"ns": 1e-9, "\xb5s": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
_BINNINGS = ("1x1", "2x2", "4x4", "8x8")
MODES: dict[str, Modality] = {  # where two share a meaning, the later one is written
    "WideField": "widefield",
    "LaserScanningConfocalMicroscopy": "confocal",
    "SpinningDiskConfocal": "spinning-disk",
    "MultiPhotonMicroscopy": "two-photon",
    "LatticeLightsheet": "light-sheet",  # Zeiss's addition to the schema's words
    "SPIM": "light-sheet",
    "BrightField": "brightfield",
    "TotalInternalReflection": "tirf",
    "TIRF": "tirf",
    "STED": "sted",
    "StructuredIllumination": "sim",
}


def _child(node: Element, path: str) -> Element:
    found = node.find(path)
    return Element("missing") if found is None else found


def _referred(root: Element, kind: str, reference: Element) -> Element:
    """The element that has the reference's ID. A lone objective needs no reference."""
    nodes = root.findall(f".//{{*}}{kind}")
    named = [node for node in nodes if node.get("ID") == reference.get("ID")]
    lone = nodes if kind == "Objective" and len(nodes) == 1 and "ID" not in reference.attrib else []
    return (named or lone or [Element("missing")])[0]


def _length(node: Element, key: str, unit: str = "um", factor: float = 1.0) -> float | None:
    size = micrometres(node.get(f"{key}Unit", unit))
    return number(node.get(key), size * factor) if size else None


def _time(node: Element, key: str) -> float | None:
    return positive(node.get(key), _SECONDS.get(node.get(f"{key}Unit", "s"), 0))


def _channel(root: Element, pixels: Element, index: int, node: Element) -> Channel:
    settings = _child(node, "{*}DetectorSettings")
    notes = (_referred(root, "MapAnnotation", ref) for ref in node.findall("{*}AnnotationRef"))
    airy = (note.findtext(f".//{{*}}M[@K='{_PINHOLE}']") for note in notes)
    camera = Camera(
        _referred(root, "Detector", settings).get("Model", ""),
        _time(_child(pixels, f"{{*}}Plane[@TheC='{index}']"), "ExposureTime"),
        number(settings.get("Gain")),
        number(settings.get("Offset")),
        settings.get("Binning", ""),
    )
    return Channel(
        node.get("Name") or node.get("Fluor", ""),
        positive(_length(node, "EmissionWavelength", "nm", 1e3)),
        positive(_length(node, "ExcitationWavelength", "nm", 1e3)),
        MODES.get(node.get("AcquisitionMode", ""), ""),
        positive(next(filter(None, airy), None)),
        positive(_length(node, "PinholeSize")),
        camera,
    )


def parse(xml: str | bytes, series: int = 0) -> dict[str, Any]:
    """The fields of a `Picture` that one image of the XML gives. None, if it cannot be parsed."""
    try:
        root = ElementTree.fromstring(xml)
        image = root.findall("{*}Image")[series]
    except (ElementTree.ParseError, IndexError, ValueError):
        return {}
    pixels, settings = _child(image, "{*}Pixels"), _child(image, "{*}ObjectiveSettings")
    lens, stage = _referred(root, "Objective", settings), _child(image, "{*}StageLabel")
    nodes = pixels.findall("{*}Channel")
    optics = Optics(
        positive(lens.get("LensNA")),
        positive(settings.get("RefractiveIndex")) or MEDIA.get(lens.get("Immersion", "").lower()),
        positive(lens.get("NominalMagnification")),
        lens.get("Model", ""),
        tuple(_channel(root, pixels, index, node) for index, node in enumerate(nodes)),
    )
    z, y, x = (positive(_length(pixels, f"PhysicalSize{axis}")) for axis in "ZYX")
    place = Position(*(_length(stage, axis, "reference frame") for axis in "ZYX"))
    return {
        "name": image.get("Name", ""),
        "spacing": Spacing(z, y or x, x, _time(pixels, "TimeIncrement")),
        "position": place if place != Position() else None,
        "optics": optics,
    }


def _add(parent: Element, tag: str, **values: Any) -> Element:
    """Unknown values are left out, and so are characters that XML cannot hold."""
    known = {key: str(value) for key, value in values.items() if value not in (None, "")}
    texts = {key: "".join(filter(str.isprintable, text)) for key, text in known.items()}
    return ElementTree.SubElement(parent, tag, texts)


def _add_channel(root: Element, index: int, channel: Channel, samples: int) -> None:
    camera, modes = channel.camera, {modality: mode for mode, modality in MODES.items()}
    node = _add(
        _child(root, "Image/Pixels"),
        "Channel",
        ID=f"Channel:0:{index}",
        Name=channel.name,
        SamplesPerPixel=samples,
        AcquisitionMode=modes.get(channel.modality),
        EmissionWavelength=channel.emission,
        ExcitationWavelength=channel.excitation,
        PinholeSize=channel.pinhole_size,
    )
    if camera != Camera():
        own = f"Detector:{index}"
        _add(_child(root, "Instrument"), "Detector", ID=own, Model=camera.model)
        binning = camera.binning if camera.binning in _BINNINGS else camera.binning and "Other"
        _add(
            node,
            "DetectorSettings",
            ID=own,
            Gain=camera.gain,
            Offset=camera.offset,
            Binning=binning,
        )
    if channel.pinhole:
        _add(node, "AnnotationRef", ID=f"Annotation:{index}")
        note = _add(
            _child(root, "StructuredAnnotations"), "MapAnnotation", ID=f"Annotation:{index}"
        )
        _add(_add(note, "Value"), "M", K=_PINHOLE).text = str(channel.pinhole)


def describe(picture: Picture) -> str:
    """XML for a picture at the size that it was read. `ome.update` fits it to what is written."""
    sizes = dict.fromkeys("TZCS", 1) | dict(zip(picture.axes, picture.pixels.shape, strict=True))
    optics, spacing = picture.optics or Optics(), picture.spacing or Spacing()
    root = Element("OME", xmlns=_SCHEMA, Creator="icrestore")
    instrument = _add(root, "Instrument", ID="Instrument:0")
    image = _add(root, "Image", ID="Image:0", Name=picture.name)
    _add(root, "StructuredAnnotations")
    _add(image, "InstrumentRef", ID="Instrument:0")
    _add(image, "ObjectiveSettings", ID="Objective:0", RefractiveIndex=optics.immersion)
    if picture.position:
        place = {a: v for a, v in zip("ZYX", picture.position, strict=True) if v is not None}
        _add(image, "StageLabel", Name="stage", **place, **{f"{a}Unit": "\xb5m" for a in place})
    shape = {f"Size{axis}": sizes[axis] for axis in "XYZT"} | {"SizeC": sizes["C"] * sizes["S"]}
    steps = {f"PhysicalSize{axis}": step for axis, step in zip("ZYX", spacing, strict=False)}
    pixels = _add(image, "Pixels", ID="Pixels:0", TimeIncrement=spacing.t, **shape, **steps)
    channels = optics.channels if len(optics.channels) == sizes["C"] else [Channel()] * sizes["C"]
    for index, channel in enumerate(channels):
        _add_channel(root, index, channel, sizes["S"])
    for index, channel in enumerate(channels):
        if channel.camera.exposure:
            _add(pixels, "Plane", TheZ=0, TheT=0, TheC=index, ExposureTime=channel.camera.exposure)
    lens = {"LensNA": optics.na, "NominalMagnification": optics.magnification}
    _add(instrument, "Objective", ID="Objective:0", Model=optics.objective, **lens)
    return ElementTree.tostring(root, encoding="unicode")
