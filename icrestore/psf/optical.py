"""`--kernel widefield` and its kin: each of the optics from the flags, else from the file."""

import re
from typing import Any

from icrestore.errors import IcrestoreError
from icrestore.io.optics import MEDIA, Channel, Optics
from icrestore.io.pixel_size import LENGTH, PixelSize
from icrestore.options import flag
from icrestore.psf import instrument
from icrestore.psf.instrument import CONFOCAL, TWO_PHOTON, WIDEFIELD, Microscope, words
from icrestore.psf.measured import Psf
from icrestore.psf.remarks import Remarks

STOKES_SHIFT = 1.08  # emission over excitation, as for usual dyes; it hardly changes the PSF
OIL_ONLY = 1.35  # the highest NA of objectives for other media
# Steps over Nyquist's. Past the first, detail is lost; at the second, the step is Abbe's limit
# itself and the spot falls within about one voxel.
UNDERSAMPLED, HAMPERED = 1.1, 2.0
COARSEST, FINEST = 25, 1 / 50  # pixels over the Airy radius: beyond them, the unit must be wrong
FINEST_STEP = 1 / 500  # and the step in z over the axial width
_ALIKE = {WIDEFIELD: ("tirf", "brightfield"), CONFOCAL: ("spinning-disk",), TWO_PHOTON: ()}
_NEEDS = {WIDEFIELD: ("wavelength",), TWO_PHOTON: ("excitation",), CONFOCAL: instrument.PER_CHANNEL}
_FIELDS = {"wavelength": "emission", "excitation": "excitation", "pinhole": "pinhole"}


def _stated(name: str, value: float | None) -> float | None:
    """A file's value, which may be in a wrong unit."""
    low, high, wanted = instrument.RANGES[name]
    if value is not None and not low <= value <= high:
        raise IcrestoreError(
            f"the file's {name} of {value:g} is impossible: give {flag(name)} as {wanted}"
        )
    return value


def _per_channel(name: str, given: dict[str, Any], channels: list[Channel]) -> list[Any]:
    values = given.get(name) or [_stated(name, getattr(c, _FIELDS[name])) for c in channels]
    if len(values) not in (1, len(channels)):
        raise IcrestoreError(
            f"{flag(name)} has {len(values)} values, but the picture has {len(channels)} "
            "channel(s): give one, or one for each"
        )
    return values * (len(channels) // len(values))


def _immersion(optics: Optics, na: float, assumed: list[str], is_volume: bool) -> float | None:
    """A plane's PSF barely depends on it. A volume's is longer in proportion."""
    named = [medium for medium in MEDIA if re.search(rf"(?i)\b{medium}\b", optics.objective)]
    if optics.immersion or len(named) == 1:
        return _stated("immersion", optics.immersion) or MEDIA[named[0]]
    if is_volume and na <= OIL_ONLY:
        return None
    medium = "air" if na < MEDIA["air"] else "water" if na < 1.3 else "oil"
    assumed.append(f"--immersion {medium}")
    return MEDIA[medium]


def _complete_confocal(used: dict[str, Any], assumed: list[str]) -> None:
    emission, excitation = used["wavelength"], used["excitation"]
    pairs = list(zip(emission, excitation, strict=True))
    filled = {
        "wavelength": [em or (ex and round(ex * STOKES_SHIFT)) for em, ex in pairs],
        "excitation": [ex or (em and round(em / STOKES_SHIFT)) for em, ex in pairs],
        "pinhole": [1.0 if size is None else size for size in used["pinhole"]],
    }
    if None in filled["wavelength"]:  # which is an error, and names that flag alone
        filled["excitation"] = []
    else:
        assumed += [f"{flag(k)} {words(v)}" for k, v in filled.items() if None in used[k]]
    used |= filled


def _gathered(
    kind: str,
    given: dict[str, Any],
    optics: Optics,
    channels: list[Channel],
    size: PixelSize | None,
    planes: int,
    assumed: list[str],
) -> dict[str, Any]:
    """Every setting that this kind of microscope needs, by its flag's name."""
    used: dict[str, Any] = {"na": given.get("na") or _stated("na", optics.na)}
    used |= {name: _per_channel(name, given, channels) for name in _NEEDS[kind]}
    if kind == CONFOCAL:
        _complete_confocal(used, assumed)
    if used["na"]:
        used["immersion"] = given.get("immersion") or _immersion(
            optics, used["na"], assumed, planes > 1
        )
    sides = [size.deep, size.down, size.across] if size and size.unit == LENGTH else [None] * 3
    used["voxel"] = sides if planes > 1 else sides[1:]
    if missing := [k for k, v in used.items() if v is None or (isinstance(v, list) and None in v)]:
        hints = {
            "voxel": " Z,Y,X" if planes > 1 else " Y,X",
            "immersion": " (such as oil or water)",
        }
        named = " and ".join(flag(name) + hints.get(name, "") for name in missing)
        raise IcrestoreError(f"--kernel {kind} needs optics that the file lacks: give {named}")
    if used["na"] >= used["immersion"]:
        raise IcrestoreError(instrument.impossible(used["na"], used["immersion"]))
    used["sample_index"] = given.get("sample_index", used["immersion"])
    if "sample_index" not in given:
        assumed.append("--sample-index equal to the immersion's")
    elif used["sample_index"] != used["immersion"]:
        middle = (planes - 1) / 2 * (sides[0] or 0) * used["sample_index"] / used["immersion"]
        used["depth"] = given.get("depth", round(min(middle, instrument.RANGES["depth"][1]), 2))
        if "depth" not in given:
            assumed.append(f"--depth {used['depth']:g}, for a first plane at the coverslip")
    return used


def _microscope(kind: str, used: dict[str, Any], channel: int) -> Microscope:
    own = {name: used[name][channel] for name in _NEEDS[kind]}
    indices = used["immersion"], used["sample_index"], used.get("depth", 0.0)
    confocal = (own["wavelength"], own["pinhole"]) if kind == CONFOCAL else (None, None)
    wavelength = own["wavelength" if kind == WIDEFIELD else "excitation"]
    return Microscope(kind, used["na"], wavelength, *indices, *confocal)


def _check_sampling(scopes: list[Microscope], voxel: list[float], remarks: Remarks) -> None:
    sharpest = min(scopes, key=lambda scope: scope.nyquist[1])
    airy, axial = sharpest.airy_radius, sharpest.axial_width
    steps = [(side / airy, FINEST) for side in voxel[-2:]]
    steps += [(side / axial, FINEST_STEP) for side in voxel[:-2]]
    if not all(finest <= step <= COARSEST for step, finest in steps):
        raise IcrestoreError(
            f"voxels of {words(voxel)} µm cannot belong to optics that resolve {airy:.2g} µm: "
            "give --voxel in micrometres at the sample"
        )
    ratios = {"x and y": (max(voxel[-2:]), sharpest.nyquist[1])}
    if len(voxel) == 3:
        ratios["z"] = (voxel[0], sharpest.nyquist[0])
    for axes, (step, needed) in ratios.items():
        told = f"undersampled in {axes}, at {step:.3g} µm where Nyquist's step is {needed:.3g}"
        if step > HAMPERED * needed:
            remarks.warn(
                f"it is {told}, so little can be sharpened there: check --voxel and --na, or take "
                "it again with finer steps"
            )
        elif step > UNDERSAMPLED * needed:
            remarks.note(f"it is mildly {told}")


def _check_flags(
    kind: str, given: dict[str, Any], used: dict[str, Any], stated: list[Channel], remarks: Remarks
) -> None:
    for other in sorted({channel.modality for channel in stated} - {"", kind, *_ALIKE[kind]}):
        fix = f"--kernel {other}" if other in instrument.KINDS else "--kernel beads:FILE"
        remarks.warn(
            f"the file says {other}, but the PSF is {kind}: if the file is right, try {fix}"
        )
    if kind == CONFOCAL and any(c.modality == "spinning-disk" for c in stated):
        remarks.note(
            "the PSF is of one pinhole, without the light that a disk's others let through"
        )
    if unused := [flag(name) for name in given if name not in (*used, "depth")]:
        remarks.note(f"a {kind} PSF does not depend on {' or '.join(unused)}")
    if given.get("depth") and "sample_index" not in given:
        remarks.warn("--depth matters only where the indices differ: add --sample-index")
    if kind == TWO_PHOTON and min(used["excitation"]) < 600:  # no such laser is shorter
        remarks.warn(
            f"an excitation of {min(used['excitation']):g} nm is too short for two photons: "
            "give the laser's own wavelength as --excitation"
        )


def modelled(
    kind: str,
    given: dict[str, Any],
    optics: Optics | None,
    size: PixelSize | None,
    planes: int,
    colours: int,
    scale: int,
) -> tuple[Psf, dict[str, Any]]:
    """A PSF for each of the `colours` on voxels of that `size`, and the optics that were used.

    `given` are the flags, and `planes` is the z-stack's depth, or 1. The detector's pixels are
    `scale` times as wide as `size`.
    """
    from icrestore.psf import diffraction  # noqa: PLC0415  SciPy is slow to import

    optics, remarks = optics or Optics(), Remarks()
    assumed: list[str] = []
    stated = list(optics.channels) if len(optics.channels) == colours else [Channel()] * colours
    used = _gathered(kind, given, optics, stated, size, planes, assumed)
    scopes, grid = [_microscope(kind, used, c) for c in range(colours)], tuple(used["voxel"])
    used["voxel"][-2:] = [side * scale for side in grid[-2:]]
    listed = " ".join(f"{flag(name)} {words(value)}" for name, value in used.items())
    remarks.note(f"the {len(grid)}-D {kind} PSF is for {listed}")
    if assumed:
        remarks.note(f"neither the flags nor the file said, so it assumes {'; '.join(assumed)}")
    _check_sampling(scopes, used["voxel"], remarks)
    _check_flags(kind, given, used, stated, remarks)
    kernels = tuple(diffraction.psf(scope, grid, planes, scale) for scope in scopes)
    return Psf(kernels, (None,) * colours, kind, remarks), used
