"""The tone curve that a file says its values have been through."""

import io
import struct

import numpy as np
from PIL import Image, ImageCms

from icrestore.degradation import SRGB
from icrestore.io.picture import Picture

LEVELS = np.arange(48, 225, 8, dtype=np.uint8)  # greys that 8 bits can follow through any profile
SAME = 2  # levels: what rounding can do to a grey on its way to sRGB


def _of_profile(icc: bytes) -> str | None:
    """By where greys land in sRGB. A curve that is not sRGB's is given as the nearest power."""
    try:
        profile = ImageCms.ImageCmsProfile(io.BytesIO(icc))
        mode = "L" if profile.profile.xcolor_space.strip() == "GRAY" else "RGB"
        ramp, target = Image.fromarray(LEVELS[None]).convert(mode), ImageCms.createProfile("sRGB")
        shown = ImageCms.profileToProfile(ramp, profile, target, outputMode="RGB")
    except (OSError, ValueError, ImageCms.PyCMSError):
        return None
    values = np.asarray(shown, float)[0, :, 1].clip(11, 254)
    if np.abs(values - LEVELS).max() <= SAME:
        return SRGB
    light = ((values / 255 + 0.055) / 1.055) ** 2.4
    return _power(float(np.median(np.log(light) / np.log(LEVELS / 255))))


def _power(gamma: float) -> str | None:
    return f"{gamma:.1f}".removesuffix(".0") if 1.2 <= gamma <= 4 else None


def stated_curve(picture: Picture) -> str | None:
    """As `--response` would name it. None if the file states none, or says that it is linear."""
    if picture.icc and picture.icc[36:40] == b"acsp":
        return _of_profile(picture.icc)
    chunks = dict(picture.native_to("png").get("chunks", ()))
    if picture.format == "jpeg" or b"sRGB" in chunks:
        return SRGB
    if len(data := chunks.get(b"gAMA", b"")) == 4:
        return _power(100_000 / max(struct.unpack(">I", data)[0], 1))
    return None
