"""Makes a DICOM header that of a derived picture: a new instance in a new series, in its place."""

import hashlib
import json
from typing import Any

import numpy as np

from icrestore.errors import need
from icrestore.io.picture import Picture

_STALE = (
    *(
        f"{end}{of}"
        for end in ("Smallest", "Largest")
        for of in ("ImagePixelValue", "PixelValueInSeries")
    ),
    "IconImageSequence",
    "ExtendedOffsetTable",
    "ExtendedOffsetTableLengths",
    "DigitalSignaturesSequence",
    "MACParametersSequence",
    "DataSetTrailingPadding",
)
_SPACINGS = (
    "PixelSpacing",
    "ImagerPixelSpacing",
    "NominalScannedPixelSpacing",
    "ImagePlanePixelSpacing",
)
_IN_PIXELS = (
    "SequenceOfUltrasoundRegions",
    "Shutter",
    "Collimator",
    "CenterOfCircular",
    "RadiusOfCircular",
    "VerticesOfThePolygonal",
)
_OVERLAYS = range(0x6000, 0x6020, 2)  # their groups


def groups(data: Any, keyword: str, frame: Any = None) -> list[Any]:
    """Of an enhanced picture, the items of one functional group: a frame's own, or all the frames',
    and then the shared one."""
    frames = data.get("PerFrameFunctionalGroupsSequence", []) if frame is None else [frame]
    holders = [*frames, *data.get("SharedFunctionalGroupsSequence", [])]
    return [item for holder in holders for item in holder.get(keyword, [])]


def _decimals(values: np.ndarray) -> list[str]:
    return [f"{value:.9g}" for value in values]  # within the 16 characters of a decimal string


def _shift(place: Any, directions: Any, measures: Any, picture: Picture) -> None:
    """The position is of the first pixel's centre. Rows' spacing comes first, and the direction
    along a row, which is that of the columns, does too."""
    values = (
        place.get("ImagePositionPatient"),
        directions.get("ImageOrientationPatient"),
        measures.get("PixelSpacing"),
    )
    if [np.size(value) for value in values] == [3, 6, 2]:
        position, cosines, spacing = (np.array(value, float) for value in values)
        down, across = -np.array(picture.origin) * spacing / picture.zoom
        place.ImagePositionPatient = _decimals(position + across * cosines[:3] + down * cosines[3:])


def _resize(data: Any, picture: Picture) -> None:
    _shift(data, data, data, picture)
    for frame in [
        *data.get("PerFrameFunctionalGroupsSequence", []),
        *data.get("SharedFunctionalGroupsSequence", []),
    ]:
        found = [
            groups(data, f"{key}Sequence", frame) for key in ("PlaneOrientation", "PixelMeasures")
        ]
        for place in frame.get("PlanePositionSequence", []) if all(found) else ():
            _shift(place, found[0][0], found[1][0], picture)
    for element in data.iterall():
        if element.keyword in _SPACINGS and element.VM == 2:
            element.value = _decimals(np.array(element.value, float) / picture.zoom)
    for element in list(data):
        if element.tag.group in _OVERLAYS or element.keyword.startswith(_IN_PIXELS):
            del data[element.tag]


def _uid(*parts: object) -> str:
    """The same for the same parts, so that equal runs give equal files."""
    digest = hashlib.sha256(repr([*map(str, parts)]).encode()).digest()
    return f"2.25.{int.from_bytes(digest[:16])}"


def _marked(kinds: Any) -> list[str]:
    kinds = [kinds] if isinstance(kinds, str) else list(kinds or ())
    return ["DERIVED", *kinds[1:]] if len(kinds) > 1 else ["DERIVED", "SECONDARY"]


def derive(data: Any, picture: Picture) -> None:
    for keyword in _STALE:
        data.pop(keyword, None)
    if picture.zoom != 1:
        _resize(data, picture)
    source = need("pydicom", "medical").Dataset()
    source.ReferencedSOPClassUID, source.ReferencedSOPInstanceUID = (
        data.SOPClassUID,
        data.SOPInstanceUID,
    )
    data.SourceImageSequence = [source]
    record = json.loads(picture.record or b"{}")
    what = f"{record.get('kind', 'written')} by icrestore"
    settings = picture.settings or [
        record.get(key) for key in ("kernel", "scale", "noise", "parameters")
    ]
    data.SeriesInstanceUID = _uid(data.get("SeriesInstanceUID"), what, settings)
    data.SOPInstanceUID = _uid(
        data.SOPInstanceUID,
        hashlib.sha256(picture.pixels.tobytes()).hexdigest(),
        data.SeriesInstanceUID,
    )
    data.ImageType = _marked(data.get("ImageType"))
    for element in data.iterall():
        if element.keyword == "FrameType":
            element.value = _marked(element.value)
    data.DerivationDescription = "; ".join(filter(None, [data.get("DerivationDescription"), what]))[
        -1024:
    ]
    data.SeriesDescription = f"{(data.get('SeriesDescription') or '')[:40]} ({what})".strip()
