"""NIfTI-1 and NIfTI-2, through nibabel (the `medical` extra). The planes are those of the first two
axes, and the values are the stored ones, so that the header's scaling stays true."""

import gzip
from typing import Any, BinaryIO

import numpy as np

from icrestore.errors import IcrestoreError, need
from icrestore.io.optics import Spacing, positive
from icrestore.io.picture import Picture
from icrestore.limits import check_record, check_size

_RECORD, _COMMENT = b"icrestore ", 6  # how its extension starts, and that extension's code
_DERIVED = b"derived by icrestore"
_MICROMETRES = {1: 1e6, 2: 1e3, 3: 1.0, 0: 1e3}  # by the code of the unit; none is taken for mm
_SECONDS = {8: 1.0, 16: 1e-3, 24: 1e-6}
_LABELS = (1002, 1003)  # codes of intent


def _open(stream: BinaryIO) -> tuple[Any, Any]:
    """The image, whose pixels are not read yet, and the stream that they will come from."""
    nibabel, packed = need("nibabel", "medical"), stream.read(2) == b"\x1f\x8b"
    stream.seek(0)
    plain: Any = gzip.GzipFile(fileobj=stream, mode="rb") if packed else stream
    head = plain.read(540)
    kind = nibabel.Nifti2Image if head[4:7] == b"n+2" else nibabel.Nifti1Image
    header = kind.header_class(head[: kind.header_class.sizeof_hdr], check=False)
    check_record(int(header["vox_offset"]))
    plain.seek(0)
    return kind.from_stream(plain), plain


def _is_record(extension: Any) -> bool:
    return extension.get_code() == _COMMENT and extension.content.startswith(_RECORD)


def _record(image: Any) -> bytes | None:
    found = (e.content.removeprefix(_RECORD) for e in image.header.extensions if _is_record(e))
    return next(found, None)


def read_record(stream: BinaryIO) -> bytes | None:
    return _record(_open(stream)[0])


def read(stream: BinaryIO, as_kernel: bool) -> Picture:
    image, plain = _open(stream)
    header, axes = image.header, "QQQTZYX"[-len(image.shape) :]
    if header.get_data_dtype().kind not in "iuf" or len(axes) < 2:
        raise IcrestoreError("it is not a picture of real numbers: save its magnitude")
    if int(header["intent_code"]) in _LABELS:
        raise IcrestoreError("it holds labels, which are no measurement: give the scan")
    check_size(image.shape[::-1], axes, as_kernel)
    stored = image.dataobj.get_unscaled().T
    pixels = np.array(stored, stored.dtype.newbyteorder("="), order="C")
    plain.read(1)  # gzip checks its sum at the end
    units, (_, *sides, period) = int(header["xyzt_units"]), header["pixdim"][:5]
    x, y, z = (positive(str(side), _MICROMETRES.get(units & 7, 0)) for side in sides)
    t = positive(str(period), _SECONDS.get(units & 56, 0)) if "T" in axes else None
    scaling = float(image.dataobj.slope), float(image.dataobj.inter)
    note = "its values are used as stored: times {:g}, plus {:g}, gives their units"
    native = {"kind": type(image), "header": header, "scaling": scaling}
    return Picture(
        pixels,
        axes,
        "nifti",
        _record(image),
        native=native,
        notes=(note.format(*scaling),) * (scaling != (1, 0)),
        spacing=Spacing(z if "Z" in axes else None, y, x, t),
    )


def _move(header: Any, picture: Picture) -> None:
    """Keeps both of its maps from voxels to the world true."""
    to_input = np.diag([1 / picture.zoom, 1 / picture.zoom, 1, 1])
    to_input[:2, 3] = -np.array(picture.origin[::-1]) / picture.zoom
    rigid, rigid_code = header.get_qform(coded=True)
    general, general_code = header.get_sform(coded=True)
    header["pixdim"][1:3] /= picture.zoom
    if rigid_code:
        for axis, offset in zip("xyz", (rigid @ to_input)[:3, 3], strict=True):
            header[f"qoffset_{axis}"] = offset
    if general_code:
        header.set_sform(general @ to_input, general_code)


def write(picture: Picture, stream: BinaryIO) -> None:
    native = picture.native_for("nifti", "NIfTI")
    image = native["kind"](picture.pixels.T, None, native["header"], dtype=picture.pixels.dtype)
    header = image.header
    header["pixdim"] = native["header"]["pixdim"]
    header.set_slope_inter(*native["scaling"])
    if picture.zoom != 1:
        _move(header, picture)
    before = header["descrip"].item().removeprefix(_DERIVED).removeprefix(b": ")
    header["descrip"] = b": ".join(filter(None, [_DERIVED, before]))[:79]
    header.extensions[:] = [e for e in header.extensions if not _is_record(e)]
    if picture.record:
        extension = need("nibabel.nifti1", "medical").Nifti1Extension
        header.extensions.append(extension(_COMMENT, _RECORD + picture.record))
    stream.write(image.to_bytes())
