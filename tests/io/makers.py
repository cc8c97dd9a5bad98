"""Small files for the tests, most in formats that no permissive library writes."""

import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from icrestore.io.registry import FORMATS
from icrestore.paper import raw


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


def ome_zarr(name, pixels, version=3, shape=None):
    """ZCYX data as CZYX, with two levels, in a new folder or a group's."""
    zarr = pytest.importorskip("zarr")
    group, pixels = zarr.open_group(name, mode="w", zarr_format=version), pixels.swapaxes(0, 1)
    array = group.create_array(
        "s0", shape=shape or pixels.shape, dtype=pixels.dtype, chunks=(1, 2, 8, 8)
    )
    array[tuple(map(slice, pixels.shape))] = pixels
    group.create_array("s1", data=pixels[..., ::2, ::2])
    axes = [{"name": "c", "type": "channel"}]
    axes += [{"name": axis, "type": "space", "unit": "nanometer"} for axis in "zyx"]
    steps = [{"type": "scale", "scale": [1, 300, 100, 200]}]
    steps += [{"type": "translation", "translation": [0, 0, 1000, 2000]}]
    levels = [{"path": path, "coordinateTransformations": steps} for path in ("s0", "s1")]
    about = {"multiscales": [{"axes": axes, "datasets": levels}]}
    about |= {"omero": {"channels": [{"label": "DAPI"}, {"label": "GFP"}]}}
    group.update_attributes({"ome": about | {"version": "0.5"}} if version == 3 else about)
    return group


def one_of_each(folder, pixels):
    """A small file in every format but ND2, from one 16-bit plane. Returns them by format."""
    names = ("mrcfile", "nibabel", "OpenEXR", "astropy.io.fits")
    mrcfile, nibabel, exr, fits = map(pytest.importorskip, names)
    Path(folder).mkdir()
    paths = {n: Path(folder, n + f.suffixes.split()[0]) for n, f in FORMATS.items() if n != "nd2"}
    for name in ("bmp", "gif", "webp"):
        Image.fromarray((pixels >> 4).astype("u1")).save(paths[name])
    for name, data in {
        "png": imagecodecs.png_encode(pixels),
        "jpeg": imagecodecs.jpeg8_encode(pixels, 95, bitspersample=12),
        "avif": imagecodecs.avif_encode(pixels, 90, bitspersample=12, speed=10),
        "jxl": imagecodecs.jpegxl_encode(pixels, lossless=True, bitspersample=12, effort=1),
        "pnm": b"P5 %d %d 4095\n" % pixels.shape[::-1] + pixels.astype(">u2").tobytes(),
        "czi": czi([({"C": 0}, pixels)]),
        "lif": lif(pixels[None]),
    }.items():
        paths[name].write_bytes(data)
    tifffile.imwrite(paths["tiff"], pixels)
    np.save(paths["npy"], pixels)
    fits.writeto(paths["fits"], pixels)
    exr.File({}, {"Y": (pixels / 100).astype("f2")}).write(str(paths["exr"]))
    mrcfile.write(paths["mrc"], pixels)
    nibabel.Nifti1Image(pixels.T, np.eye(4)).to_filename(paths["nifti"])
    dicom(pixels).save_as(paths["dicom"], enforce_file_format=True)
    ome_zarr(paths["zarr"], pixels[None, None])
    raw.save(paths["raw"], raw.BLACK + np.pad(pixels, 8, "edge"), raw.BAYER)
    return paths
