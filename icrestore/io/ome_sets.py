"""An OME-TIFF data set: the files that it is spread over, and the series that it holds."""

import dataclasses
import os
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import tifffile

from icrestore.io.picture import Contents


@dataclasses.dataclass(frozen=True)
class DataSet:
    xml: str  # of the whole set, with the UUID of the file that it was opened by
    contents: Contents

    def series(self, index: int) -> str:
        """The XML of a set that holds only that series."""
        root = ElementTree.fromstring(self.xml)
        ElementTree.register_namespace("", root.tag[1:].partition("}")[0])
        wanted = _images(root)[index]
        for node in list(root):
            lists_images = node.tag.endswith("}Screen") or node.find(".//{*}ImageRef") is not None
            if node is not wanted and (node.tag.endswith("}Image") or lists_images):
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


def find(tiff: tifffile.TiffFile) -> DataSet | None:
    """None for a file that is complete in itself and holds one series."""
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
    names = sorted({node.get("FileName", "") for node in root.findall(".//{*}TiffData/{*}UUID")})
    files, count = tuple(folder / name for name in names if len(names) > 1), len(_images(root))
    if not count or (count == 1 and not files and link is None):
        return None
    return DataSet(ElementTree.tostring(root, encoding="unicode"), Contents(count, files))
