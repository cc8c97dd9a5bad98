"""Small files for the tests, most in formats that no permissive library writes."""

import struct

import imagecodecs
import numpy as np
import pytest


def _segment(name, body):
    return struct.pack("<16sqq", name, len(body), len(body)) + body


def czi(blocks, compression=0, claimed=None):
    """Each block is its start along some axes, and 16-bit grey or BGR pixels."""
    entries, body, start = [], b"", 32 + 512
    for place, pixels in blocks:
        sizes = dict(zip("YX", claimed or pixels.shape, strict=False))
        axes = dict.fromkeys("XY", 0) | place
        kind = 4 if pixels.ndim == 3 else 1
        entry = struct.pack("<2siqii6xi", b"DV", kind, start + len(body), 0, compression, len(axes))
        for axis, first in axes.items():
            entry += struct.pack(
                "<4siifi", axis.encode(), first, sizes.get(axis, 1), 0, sizes.get(axis, 1)
            )
        data = pixels.astype("<u2").tobytes()
        if compression == 6:
            data = b"\3\1\1" + imagecodecs.zstd_encode(data[::2] + data[1::2])
        elif compression == 5:
            data = imagecodecs.zstd_encode(data)
        head = (struct.pack("<iiq", 0, 0, len(data)) + entry).ljust(256, b"\0")
        body += _segment(b"ZISRAWSUBBLOCK", head + data)
        entries.append(entry)
    directory = _segment(
        b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries)
    )
    xml = b"<ImageDocument><Metadata/></ImageDocument>"
    metadata = _segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml)
    places = start + len(body), start + len(body) + len(directory)
    header = struct.pack("<ii8x32xiqqiq", 1, 0, 0, *places, 0, 0).ljust(512, b"\0")
    return _segment(b"ZISRAWFILE", header) + body + directory + metadata


def lif(planes, settings="", claimed=None):
    """One image of 16-bit (channel, row, column) pixels."""
    data, (rows, columns) = np.asarray(planes, "<u2").tobytes(), claimed or planes.shape[1:]
    channels = "".join(
        '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" NameOfMeasuredQuantity="" '
        'Min="0" Max="65535" Unit="" LUTName="Gray" IsLUTInverted="0" BitInc="0" '
        f'BytesInc="{2 * c * rows * columns}"/>'
        for c in range(len(planes))
    )
    axes = "".join(
        f'<DimensionDescription DimID="{axis}" NumberOfElements="{n}" Origin="0" Unit="m" '
        f'Length="{(n - 1) * 1e-7}" BitInc="0" BytesInc="{step}"/>'
        for axis, n, step in ((1, columns, 2), (2, rows, 2 * columns))
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children><Element Name="a">'
        f"<Data><Image><ImageDescription><Channels>{channels}</Channels><Dimensions>{axes}"
        f'</Dimensions></ImageDescription><Attachment Name="HardwareSetting">{settings}'
        f'</Attachment></Image></Data><Memory Size="{len(data)}" MemoryBlockID="MemBlock_1"/>'
        "</Element></Children></Element></LMSDataContainerHeader>"
    )
    name = "MemBlock_1".encode("utf-16-le")
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, len(name) + 14, 0x2A, len(data), 0x2A, len(name) // 2)
    return head + block + name + data


def dicom(pixels, **fields):
    """A CT slice of 12 bits, or several frames, as a pydicom data set."""
    pydicom = pytest.importorskip("pydicom")
    data = pydicom.Dataset()
    data.SOPClassUID, data.Modality = pydicom.uid.CTImageStorage, "CT"
    data.set_pixel_data(pixels, "MONOCHROME2", 12, generate_instance_uid=False)
    data.update({"SOPInstanceUID": "1.2.3.1", "SeriesInstanceUID": "1.2.3"} | fields)
    return data
