"""The colour profile of a decoded JPEG XL picture. It is entropy-coded, and imagecodecs has no call
for it, so this asks the libjxl that imagecodecs has loaded, through its public C interface."""

import ctypes
import importlib
from ctypes import byref, c_size_t, c_void_p

from icrestore.limits import check_record

_COLOUR_ENCODING, _OF_THE_PIXELS = 0x100, 1  # JXL_DEC_COLOR_ENCODING, JXL_COLOR_PROFILE_TARGET_DATA


def profile(data: bytes) -> bytes | None:
    """None where libjxl is linked in without its names."""
    try:
        library = ctypes.CDLL(importlib.import_module("imagecodecs._jpegxl").__file__)
        if not 9000 <= library.JxlDecoderVersion() < 2_000_000:  # before 0.9, its calls differ
            return None
    except (ImportError, OSError, AttributeError):
        return None
    library.JxlDecoderCreate.restype = c_void_p
    decoder, size = c_void_p(library.JxlDecoderCreate(None)), c_size_t()
    try:
        library.JxlDecoderSubscribeEvents(decoder, _COLOUR_ENCODING)
        library.JxlDecoderSetInput(decoder, data, c_size_t(len(data)))
        if library.JxlDecoderProcessInput(decoder) != _COLOUR_ENCODING:
            return None
        if library.JxlDecoderGetICCProfileSize(decoder, _OF_THE_PIXELS, byref(size)):
            return None
        check_record(size.value)
        found = ctypes.create_string_buffer(size.value)
        failed = library.JxlDecoderGetColorAsICCProfile(decoder, _OF_THE_PIXELS, found, size)
        return None if failed else found.raw
    finally:
        library.JxlDecoderDestroy(decoder)
