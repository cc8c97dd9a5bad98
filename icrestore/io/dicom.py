"""DICOM, through pydicom (the `medical` extra). The values are the stored ones, so that the rescale
and the windows stay true. A file is one picture: the slices of a series each get their own."""

import copy
from typing import Any, BinaryIO

import imagecodecs
import numpy as np

from icrestore.errors import IcrestoreError, need
from icrestore.io import dicom_derived
from icrestore.io.optics import Spacing, number, positive
from icrestore.io.picture import Picture
from icrestore.limits import check_record, check_size

_GROUP, _CREATOR, _RECORD = 0x0071, "icrestore", 0x01  # a private block, and its one element
_COLOURS = ("MONOCHROME1", "MONOCHROME2", "RGB", "YBR_FULL", "YBR_FULL_422", "YBR_ICT", "YBR_RCT")
# Transfer syntaxes that pydicom decodes only through further packages, one of them under the GPL.
_DECODERS = dict.fromkeys(("51", "57", "70"), "jpeg8_decode") | dict.fromkeys(
    ("80", "81"), "jpegls_decode"
)
_JPEG_SYNTAXES = "1.2.840.10008.1.2.4."


def _record(data: Any) -> bytes | None:
    if _CREATOR not in data.private_creators(_GROUP):
        return None
    stored = data.private_block(_GROUP, _CREATOR)[_RECORD].value
    check_record(len(stored))
    return bytes(stored).rstrip(b"\0")


def read_record(stream: BinaryIO) -> bytes | None:
    return _record(need("pydicom", "medical").dcmread(stream, stop_before_pixels=True))


def _bounds(data: Any) -> tuple[int, int]:
    low = -(2 ** (data.BitsStored - 1)) if data.PixelRepresentation else 0
    return low, low + 2**data.BitsStored - 1


def _pixels(data: Any, shape: tuple[int, ...]) -> np.ndarray:
    syntax = data.file_meta.TransferSyntaxUID
    decoder = _DECODERS.get(syntax.removeprefix(_JPEG_SYNTAXES))
    if not decoder or (data.SamplesPerPixel > 1 and data.PhotometricInterpretation != "RGB"):
        try:
            return data.pixel_array.reshape(shape)
        except NotImplementedError as error:
            raise IcrestoreError(f"{syntax.name} is not supported: decompress it") from error
    pixels = np.zeros(shape, "u1" if data.BitsStored <= 8 else "u2")
    frames = need("pydicom.encaps", "medical").generate_frames(
        data.PixelData, number_of_frames=shape[0]
    )
    colours = (
        {"colorspace": "RGB", "outcolorspace": "RGB"}
        if decoder == "jpeg8_decode" and shape[3] > 1
        else {}
    )
    for frame, out in zip(frames, pixels, strict=True):
        if b"\xff\xd9" not in frame[-4:]:  # libjpeg would fill in the rest
            raise ValueError("cut short")
        getattr(imagecodecs, decoder)(frame, out=out if shape[3] > 1 else out[..., 0], **colours)
    spare = 8 * pixels.itemsize - data.BitsStored
    return (pixels << spare).view(f"{'ui'[data.PixelRepresentation]}{pixels.itemsize}") >> spare


def _spacing(data: Any) -> Spacing:
    nested = dicom_derived.groups(data, "PixelMeasuresSequence")
    measures = nested[0] if nested else data
    sides = measures.get("PixelSpacing") or data.get("ImagerPixelSpacing")
    y, x = (positive(side, 1e3) for side in (sides if np.size(sides) == 2 else (0, 0)))
    z = positive(abs(number(measures.get("SpacingBetweenSlices")) or 0), 1e3)
    return Spacing(z, y, x, positive(data.get("FrameTime"), 1e-3))


def read(stream: BinaryIO, as_kernel: bool) -> Picture:
    pydicom = need("pydicom", "medical")
    data = pydicom.dcmread(stream, stop_before_pixels=True)
    if "Rows" not in data or data.get("Modality") == "SEG" or data.get("BitsAllocated") == 1:
        raise IcrestoreError("it holds no measured picture, or is cut short: give a scan")
    if (colours := data.PhotometricInterpretation) not in _COLOURS:
        raise IcrestoreError(f"{colours} colour is not supported: save it as RGB or grey")
    if "TotalPixelMatrixRows" in data:
        raise IcrestoreError("it holds the tiles of a slide: export a region as a TIFF")
    shape = (int(data.get("NumberOfFrames") or 1), data.Rows, data.Columns, data.SamplesPerPixel)
    check_size(shape, "ZYXS", as_kernel)
    stream.seek(0)
    data = pydicom.dcmread(stream)
    if "FloatPixelData" in data or "DoubleFloatPixelData" in data:
        raise IcrestoreError("DICOM of floats is not supported: convert it to NIfTI")
    pixels = _pixels(data, shape)
    pixels = pixels.astype(pixels.dtype.newbyteorder("="))
    if colours == "MONOCHROME1":  # in which larger is darker
        pixels = sum(_bounds(data)) - pixels
    spacing = _spacing(data)
    stack = "Z" if "FrameTime" not in data else "T"
    axes = stack * (shape[0] > 1) + "YX" + "S" * (shape[3] > 1)
    pixels = pixels.reshape([n for n, a in zip(shape, stack + "YXS", strict=True) if a in axes])
    scaling = number(data.get("RescaleSlope")) or 1, number(data.get("RescaleIntercept")) or 0
    note = "its values are used as stored: times {:g}, plus {:g}, gives their units"
    del data.PixelData
    return Picture(
        pixels,
        axes,
        "dicom",
        _record(data),
        data.get("ICCProfile"),
        native={"data": data},
        notes=(note.format(*scaling),) * (scaling != (1, 0)),
        spacing=spacing,
    )


def write(picture: Picture, stream: BinaryIO) -> None:
    pydicom, data = (
        need("pydicom", "medical"),
        copy.deepcopy(picture.native_for("dicom", "DICOM")["data"]),
    )
    if not data.file_meta.TransferSyntaxUID.is_little_endian:
        raise IcrestoreError("big-endian DICOM is retired, and is not written: write a .tif")
    low, high = _bounds(data)
    pixels = picture.pixels.clip(low, high)
    if data.PhotometricInterpretation == "MONOCHROME1":
        pixels = low + high - pixels
    if "S" in picture.axes:
        data.PhotometricInterpretation, data.PlanarConfiguration = "RGB", 0
    data.Rows, data.Columns = picture.size
    dicom_derived.derive(data, picture)
    stored = pixels.astype(f"<{pixels.dtype.kind}{data.BitsAllocated // 8}").tobytes()
    data.add_new(
        "PixelData", "OW" if data.BitsAllocated > 8 else "OB", stored + bytes(len(stored) % 2)
    )
    if record := picture.record:
        block = data.private_block(_GROUP, _CREATOR, create=True)
        block.add_new(_RECORD, "OB", record + bytes(len(record) % 2))
    data.preamble, data.file_meta = None, pydicom.dataset.FileMetaDataset()
    data.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    pydicom.dcmwrite(stream, data, enforce_file_format=True)
