"""Every format, in one line each. Nothing here imports a format's library.

A format's module has `read(stream, as_kernel)`. One that can be written also has `write(picture,
stream)` and `read_record(stream)`. One whose files may hold several pictures has
`contents(stream)`, and its `read` takes the number of a series too, which is left out if none is
chosen and the contents are `as_one` or the format is `first_by_default`. One that cannot always
keep its metadata right has `losses(picture)`.
"""

import contextlib
import dataclasses
import re
import zlib
from pathlib import Path

HEAD = 1024  # bytes of a file that are enough to tell its format
OME_TIFF = ".ome.tif"
GZIP = b"\x1f\x8b"
_FITS = " ".join(f".{a}{b}" for b in ("", ".fz", ".gz") for a in ("fits", "fit", "fts")) + " .fz"
_RAW = (
    ".dng .cr2 .cr3 .crw .nef .nrw .arw .sr2 .srf .raf .orf .rw2 .rwl .pef .srw .kdc .dcr .mrw "
    ".3fr .fff .iiq .mos .mef .erf .x3f"
)
# Canon's three, Fujifilm, Olympus, Panasonic, Minolta, Sigma and Phase One. The rest are TIFFs.
_RAW_STARTS = (
    rb"II\*\0....CR\x02|....ftypcrx |II....HEAPCCDR|FUJIFILM|IIR[OS]|MMOR|IIU\0|\0MRM|FOVb"
    rb"|(II\*\0|MM\0\*)....(IIII|MMMM)"
)
_FOLDER = rb"(?!)"  # the signature of a format that is a folder, and matches no file


@dataclasses.dataclass(frozen=True)
class Format:
    name: str  # as in `Picture.format`
    title: str
    suffixes: str  # with spaces between them
    signature: bytes  # a regular expression for the start of a file
    result: str = ""  # the suffix of its results, if they are in another format
    extra: str = ""  # of the package, which installs its library
    module: str = ""  # in `icrestore.io`, if that is not its name
    first_by_default: bool = False  # of several series, where one picture is needed

    @property
    def is_deep(self) -> bool:
        """Whether its signature lies past the start. A file may then begin like any other, and
        such formats come under any suffix, or none."""
        return self.signature.startswith(b".{")


_ALL = (
    Format("png", "PNG", ".png", rb"\x89PNG\r\n\x1a\n"),
    Format("jpeg", "JPEG", ".jpg .jpeg .jpe .jfif", rb"\xff\xd8\xff", ".png", module="photo"),
    Format("bmp", "BMP", ".bmp", rb"BM", ".png", module="photo"),
    Format("raw", "camera RAW", _RAW, _RAW_STARTS, ".tif", "raw"),
    Format("tiff", "TIFF", ".tif .tiff .btf", rb"II[*+]\0|MM\0[*+]"),
    Format("npy", "NPY", ".npy", rb"\x93NUMPY"),
    Format("fits", "FITS", _FITS, rb"SIMPLE  =", extra="fits", first_by_default=True),
    Format("webp", "WebP", ".webp", rb"RIFF....WEBP", ".png", module="web"),
    Format("gif", "GIF", ".gif", rb"GIF8[79]a", ".png", module="web"),
    Format("avif", "AVIF", ".avif", rb"....ftyp(....){0,8}avi[fs]", ".png"),
    Format("jxl", "JPEG XL", ".jxl", rb"\xff\x0a|\0\0\0\x0cJXL ", ".png"),
    Format("pnm", "PNM", ".pnm .pbm .pgm .ppm .pam", rb"P[1-6]\s+[#\d]|P7\n", ".png"),
    Format("exr", "OpenEXR", ".exr", rb"v/1\x01", extra="exr"),
    Format("nd2", "Nikon ND2", ".nd2", rb"\xda\xce\xbe\x0a", OME_TIFF, "microscopy"),
    Format("czi", "Zeiss CZI", ".czi", rb"ZISRAWFILE", OME_TIFF, "microscopy"),
    Format("lif", "Leica LIF", ".lif", rb"p\0\0\0....\*....<\0", OME_TIFF, "microscopy"),
    Format("mrc", "MRC", ".mrc .mrcs .ccp4", rb".{208}MAP[ \0][DA\x11]", OME_TIFF, "microscopy"),
    Format("zarr", "OME-Zarr", ".zarr .ome.zarr", _FOLDER, extra="zarr", module="ome_zarr"),
    Format("nifti", "NIfTI", ".nii .nii.gz", rb"....(n\+2|.{340}n\+1)\0", extra="medical"),
    Format("dicom", "DICOM", ".dcm .dicom", rb".{128}DICM", extra="medical"),
)
FORMATS = {format.name: format for format in _ALL}
SUFFIXES = {suffix: format.name for format in _ALL for suffix in format.suffixes.split()}


def sniff(head: bytes) -> str | None:
    if head.startswith(GZIP):  # of all that gzip may hold, only these are read
        with contextlib.suppress(zlib.error):
            inner = zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(head, HEAD)
            held = (FORMATS[name] for name in ("fits", "nifti"))
            return next((f.name for f in held if re.match(f.signature, inner, re.DOTALL)), None)
    found = [format for format in _ALL if re.match(format.signature, head, re.DOTALL)]
    return max(found, key=lambda format: format.is_deep).name if found else None


def split(name: str, ome: bool = False) -> tuple[str, str]:
    """The stem and the suffix, which may have two parts, as .nii.gz has. With `ome`, so has
    .ome.tif."""
    path = Path(name)
    inner = Path(path.stem).suffix
    double = (inner + path.suffix).lower() in SUFFIXES or (ome and inner.lower() == ".ome")
    suffix = inner * double + path.suffix
    return name.removesuffix(suffix), suffix


def named(path: Path) -> str | None:
    """The format that a file's name claims."""
    return SUFFIXES.get(split(path.name)[1].lower())


def table() -> str:
    """The table in docs/files.md."""
    results = {"": "the same", ".png": "PNG", ".tif": "16-bit TIFF", OME_TIFF: "OME-TIFF"}
    rows = [("format", "suffixes", "result", "extra"), ("---",) * 4]
    for format in _ALL:
        result = results[format.result]
        suffixes = " ".join(f"`{suffix}`" for suffix in format.suffixes.split())
        rows.append((format.title, suffixes, result, format.extra and f"`{format.extra}`"))
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)
