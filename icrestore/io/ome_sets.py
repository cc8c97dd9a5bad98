"""An OME-TIFF data set: the files that it is spread over, and the series that it holds."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import tifffile

from icrestore.errors import IcrestoreError
from icrestore.io.picture import Contents
from icrestore.limits import check_size

_EXTRA = re.compile(r"(label|macro|mask|thumbnail)s?( image)?", re.IGNORECASE)
_LISTED = 5  # series, in a warning


@dataclasses.dataclass(frozen=True)
class DataSet:
    xml: str  # of the whole set, with the UUID of the file that it was opened by
    contents: Contents
    usual: int | None = 0  # the series to read if none is chosen; None for all, as one stack
    left_out: tuple[int, ...] = ()  # the series that such a reading lacks

    def series(self, index: int) -> str:
        """The XML of a set that holds only that series."""
        return self._only([index])

    def stack(self) -> str:
        """The XML of the series that are read as one stack."""
        kept = [index for index in range(self.contents.series) if index not in self.left_out]
        return self._only(kept) if kept and self.left_out else self.xml

    def warnings(self) -> tuple[str, ...]:
        """For a reading with no series chosen."""
        if not self.left_out:
            return ()
        fix = "put all the set's files beside it, under their own names"
        if len(self.left_out) == self.contents.series:
            return (f"its description does not match its pages, so they are read as stored: {fix}",)
        names = [image.get("Name") for image in _images(ElementTree.fromstring(self.xml))]
        listed = [f"{i + 1} ({names[i]})" if names[i] else str(i + 1) for i in self.left_out]
        more = f" and {len(listed) - _LISTED} more" if len(listed) > _LISTED else ""
        which = f"series {', '.join(listed[:_LISTED])}{more}"
        return (f"left out {which}, whose planes are missing or unreadable: {fix}",)

    def _only(self, indices: Sequence[int]) -> str:
        root = ElementTree.fromstring(self.xml)
        ElementTree.register_namespace("", root.tag[1:].partition("}")[0])
        images = _images(root)
        wanted = {images[index] for index in indices}
        for node in list(root):
            lists_images = node.tag.endswith("}Screen") or node.find(".//{*}ImageRef") is not None
            if node not in wanted and (node.tag.endswith("}Image") or lists_images):
                root.remove(node)
        return ElementTree.tostring(root, encoding="unicode")


class MissingMetadata(Exception):
    """A file leaves its description to another, which is not there. Its argument is the name."""


def _images(root: Element) -> list[Element]:
    return [n for n in root.findall("{*}Image") if n.find("{*}Pixels/{*}TiffData") is not None]


def _companion(path: Path) -> Element:
    """The XML in another TIFF of the set, or in a file of its own."""
    try:
        if not os.path.isfile(path):
            raise FileNotFoundError
        is_tiff = path.suffix.lower() not in (".ome", ".xml")
        return ElementTree.fromstring(
            tifffile.tiffcomment(path) or "" if is_tiff else path.read_bytes()
        )
    except (OSError, ValueError, ElementTree.ParseError) as error:
        raise MissingMetadata(path.name) from error


def is_extra(page: tifffile.TiffPage) -> bool:
    """Whether it is marked as a reduced copy of another page, or as a transparency mask."""
    return page.is_reduced or page.is_mask


def has_extra_name(name: str | None) -> bool:
    """Whether it is what scanners and converters call the pictures that come with a slide."""
    return bool(_EXTRA.fullmatch(name or ""))


def _follow_renaming(root: Element, name: str) -> bool:
    """Points the file's references to itself at its present name. True if that changed any."""
    links = root.findall(".//{*}TiffData/{*}UUID")
    own = root.get("UUID")
    if own is None:  # it is then the file of that name, or the only one
        named = [link for link in links if link.get("FileName", "").lower() == name.lower()]
        candidates = {link.text for link in named or links}
        if len(candidates) != 1 or (not named and len({n.get("FileName") for n in links}) > 1):
            return False
        own = candidates.pop()
    stale = [link for link in links if link.text == own and link.get("FileName") != name]
    if not own or not stale or len({link.get("FileName") for link in stale}) > 1:
        return False
    root.set("UUID", own)
    for link in stale:
        link.set("FileName", name)
    return True


def _place(tiff: tifffile.TiffFile, image: Element) -> tuple[Path | None, int] | None:
    """The file and page of the first of its planes that is there. This file has no path."""
    for data in image.findall("{*}Pixels/{*}TiffData"):
        link, index = data.find("{*}UUID"), int(data.get("IFD", 0))
        if link is None or (name := link.get("FileName", "")) == tiff.filehandle.name:
            if index < len(tiff.pages):
                return None, index
        elif tiff.filehandle.is_file and os.path.isfile(Path(tiff.filehandle.dirname, name)):
            return Path(tiff.filehandle.dirname, name), index
    return None


def _size(image: Element) -> tuple[str | None, ...]:
    return tuple(image.findall("{*}Pixels")[0].get(key) for key in ("SizeY", "SizeX", "Type"))


def _extras(tiff: tifffile.TiffFile, images: list[Element]) -> list[Element]:
    """Thumbnails, labels and masks. A plate has thousands of files, so the others are opened only
    if the images differ in size or type."""
    marked, differ = [], len({*map(_size, images)}) > 1
    for image in images:
        if (place := _place(tiff, image)) is None or (place[0] and not differ):
            continue
        with (
            contextlib.suppress(OSError, ValueError, IndexError),  # reported when it is read
            tifffile.TiffFile(place[0]) if place[0] else contextlib.nullcontext(tiff) as file,
        ):
            if is_extra(file.pages[place[1]].aspage()):
                marked.append(image)
    named = [image for image in images if image in marked or has_extra_name(image.get("Name"))]
    return next((found for found in (named, marked) if len(found) < len(images)), [])


def _lone(tiff: tifffile.TiffFile, several_files: bool) -> tifffile.TiffPageSeries | None:
    """What tifffile finds unaided, if that is one picture that can be read whole."""
    with contextlib.suppress(IcrestoreError, ValueError, KeyError, IndexError, RuntimeError):
        (only,) = [series for series in tiff.series if not is_extra(series.keyframe)]
        check_size(only.shape, only.axes, False)
        if not several_files or all(page is not None for page in only):
            return only
    return None


def _arranged(tiff: tifffile.TiffFile, root: Element, files: tuple[Path, ...]) -> DataSet:
    """Decides whether the series give one picture, which then needs no choice among them."""
    images, xml = _images(root), ElementTree.tostring(root, encoding="unicode")
    count, places = len(images), [_place(tiff, image) for image in images]
    there = [index for index, place in enumerate(places) if place]
    indexed = tiff.is_mmstack or (tiff.is_shaped and not files)  # apart from its OME-XML
    worth_asking = indexed or not there or (count > 1 and not files)
    lone = _lone(tiff, bool(files)) if worth_asking else None
    usual: int | None
    if lone is not None and lone.kind != "ome":
        usual = None
        if not any(place and not place[0] for place in places):  # which are its own is unknown
            there = []
        elif lone.kind == "mmstack" and not lone.is_multifile:
            there = [index for index, place in enumerate(places) if place and not place[0]]
    elif lone is not None and there:
        size = (str(lone.keyframe.imagelength), str(lone.keyframe.imagewidth))
        there = [usual := next((i for i in there if _size(images[i])[:2] == size), there[0])]
    elif len(there) == 1:
        usual = there[0]
    else:
        return DataSet(xml, Contents(count, files))
    left_out = tuple(sorted({*range(count)} - {*there}))
    return DataSet(xml, Contents(count, files, as_one=True), usual, left_out)


def find(tiff: tifffile.TiffFile) -> DataSet | None:
    """None for a file that is complete in itself and holds one image, under its own name."""
    try:
        root = ElementTree.fromstring(tiff.ome_metadata or "")
    except ElementTree.ParseError:
        return None
    folder, own = Path(tiff.filehandle.dirname), root.get("UUID")
    if (link := root.find("{*}BinaryOnly")) is not None:
        root = _companion(folder / (name := link.get("MetadataFile", "")))
        mentioned = {
            text for n in root.findall(".//{*}UUID") for text in (n.text, n.get("FileName"))
        }
        if not mentioned & ({own, tiff.filehandle.name} - {None}):
            raise MissingMetadata(name)  # that name now belongs to another set
        root.attrib.pop("UUID", None)
        root.attrib.update({"UUID": own} if own else {})
    ElementTree.register_namespace("", root.tag[1:].partition("}")[0])
    renamed = _follow_renaming(root, tiff.filehandle.name)
    names = sorted({node.get("FileName", "") for node in root.findall(".//{*}TiffData/{*}UUID")})
    files, images = tuple(folder / name for name in names if len(names) > 1), _images(root)
    if not images or (len(images) == 1 and not files and link is None and not renamed):
        return None
    for image in _extras(tiff, images):
        root.remove(image)
    if link is not None and not tiff.is_mmstack:  # its own pages say nothing about the set
        xml = ElementTree.tostring(root, encoding="unicode")
        return DataSet(xml, Contents(len(_images(root)), files))
    return _arranged(tiff, root, files)
