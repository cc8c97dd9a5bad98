"""The optics, out of the XML of one image in a LIF file."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

from icrestore.io.optics import Camera, Channel, Optics, number, positive

_HARDWARE = "Data/Image/Attachment[@Name='HardwareSetting']/"
_CONFOCAL, _CAMERA = "ATLConfocalSettingDefinition", "ATLCameraSettingDefinition"


def _scanned(step: Element, main: Element) -> Iterator[Channel]:
    """A channel for each detector that is on. Its emission is the middle of its band, and its
    excitation the nearest lit laser line below that."""
    lit = (n for n in step.iter("LaserLineSetting") if positive(n.get("IntensityDev")))
    lines = [line for node in lit if (line := positive(node.get("LaserLine")))]
    bands = {n.get("Channel"): n for source in (main, step) for n in source.iter("MultiBand")}
    pinhole, metres = (step.get(key, main.get(key)) for key in ("PinholeAiry", "Pinhole"))
    for detector in step.findall(".//Detector[@IsActive='1']"):
        band = bands.get(detector.get("Channel"), Element("none"))
        low, high = positive(band.get("LeftWorld")), positive(band.get("RightWorld"))
        gain, offset = number(detector.get("Gain")), number(detector.get("Offset"))
        camera = Camera(detector.get("Name", ""), gain=gain, offset=offset)
        if not (low and high):  # such as transmitted light, which passes no pinhole
            yield Channel(camera=camera)
            continue
        excitation = max((line for line in lines if line < low), default=None)
        sizes = positive(pinhole), positive(metres, 1e6)
        yield Channel(
            band.get("DyeName", ""), (low + high) / 2, excitation, "confocal", *sizes, camera
        )


def _photographed(main: Element) -> Iterator[Channel]:
    names = (node.get("CameraName") for node in main.iter())
    model = next(filter(None, names), "")
    for node in main.iter("WideFieldChannelInfo"):
        method = node.get("ContrastingMethodName", "")
        yield Channel(
            node.get("UserDefName", ""),
            positive(node.get("EmissionWavelength")),
            positive(node.get("ExcitationWavelength")),
            "widefield" if method == "FLUO" else "brightfield" if method.startswith("TL") else "",
            camera=Camera(model, positive(node.get("ExposureTime"))),
        )


def parse(image: Element, count: int) -> Optics:
    """Channels are given only if the settings account for exactly `count` of them."""
    if (main := image.find(_HARDWARE + _CONFOCAL)) is not None:
        steps = image.findall(f"{_HARDWARE}/LDM_Block_Sequential_List/{_CONFOCAL}") or [main]
        channels = tuple(channel for step in steps for channel in _scanned(step, main))
    elif (main := image.find(_HARDWARE + _CAMERA)) is not None:
        channels = tuple(_photographed(main))
    else:
        return Optics()
    return Optics(
        positive(main.get("NumericalAperture")),
        positive(main.get("RefractionIndex")),
        positive(main.get("Magnification")),
        " ".join(main.get("ObjectiveName", "").split()),
        channels if len(channels) == count else (),
    )
