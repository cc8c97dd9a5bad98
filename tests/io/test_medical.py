from pathlib import Path

import imagecodecs
import makers
import numpy as np
import pytest

from icrestore import IcrestoreError
from icrestore.io import formats

nibabel, pydicom = map(pytest.importorskip, ("nibabel", "pydicom"))
OBLIQUE = np.array([[0, -1.2, 1.6, 10], [0.5, 0, 0, -20], [0, 1.6, 1.2, 5], [0, 0, 0, 1]])
COSINES = [0, 1, 0, -0.6, 0, 0.8]
# A mean of 2 x 2 pixels puts the input's first centre at 1/2, 1/2 of the result; this, at 1/2, 0.
ENLARGE = "--scale 2 --kernel k.csv --noise gaussian --sigma-g 0.05 --iterations 1"


@pytest.fixture
def kernel():
    Path("k.csv").write_text("0,1,0\n0,1,0\n0,0,0\n")


def item(**fields):
    found = pydicom.Dataset()
    found.update(fields)
    return [found]


@pytest.mark.parametrize(("kind", "name"), [("Nifti1Image", "a.nii.gz"), ("Nifti2Image", "a.nii")])
def test_nifti_keeps_its_geometry_and_scaling(cli, kernel, stack, kind, name):
    image = getattr(nibabel, kind)(stack.T.astype("i2"), OBLIQUE)
    image.set_qform(OBLIQUE, 1)
    image.header.set_slope_inter(0.5, -1000)
    image.header["descrip"] = b"T1"
    image.to_filename(name)
    assert formats.read(Path(name)).spacing[:3] == pytest.approx((2000, 2000, 500))
    cli(f"restore {name} {ENLARGE}")
    after = nibabel.load(name.replace("a.", "a.restored.", 1))
    assert (type(after), after.shape, after.get_data_dtype()) == (type(image), (40, 24, 2, 2), "i2")
    for affine in after.get_sform(), after.get_qform():
        np.testing.assert_allclose(affine @ [14, 6.5, 1, 1], OBLIQUE @ [7, 3, 1, 1], atol=1e-4)
    np.testing.assert_allclose(after.get_fdata()[::2, ::2], stack.T / 2 - 1000, atol=75)
    assert after.header["descrip"] == b"derived by icrestore: T1"
    assert cli(f"restore . {ENLARGE} --resume --json").json[0]["skipped"]


def test_corrupts_record_is_read_back_from_nifti_and_dicom(cli, stack):
    nibabel.Nifti1Image(stack[0].T, OBLIQUE).to_filename("a.nii.gz")
    makers.dicom(stack[0, 0]).save_as("b.dcm", enforce_file_format=True)
    cli("corrupt . -o noisy --noise gaussian --sigma-g 0.2")
    rows = cli("restore noisy -o out --reference . --json --iterations 1").json
    assert [(row["sigma_g"], row["psnr"] > 55) for row in rows] == [(0.2, True)] * 2


def test_a_dicom_series_becomes_a_new_derived_series(cli, restore, kernel, stack):
    Path("in").mkdir()
    shared = {"ImageOrientationPatient": COSINES, "PixelSpacing": [2, 0.5], "PatientName": "A^B"}
    shared |= {"ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"], "RescaleIntercept": -1024}
    for z, name in enumerate(("IM1", "1.2.3.2")):
        own = {"SOPInstanceUID": f"1.2.3.{z + 1}", "ImagePositionPatient": [1, 2, z]}
        makers.dicom(stack[z, 0], **shared, **own).save_as(f"in/{name}", enforce_file_format=True)
    Path("in/DICOMDIR").write_bytes(bytes(128) + b"DICM")
    cli(f"restore in -o out {ENLARGE}")
    first, second = map(pydicom.dcmread, ("out/IM1.dcm", "out/1.2.3.2.dcm"))
    assert first.SeriesInstanceUID == second.SeriesInstanceUID != "1.2.3"
    assert len({first.SOPInstanceUID, second.SOPInstanceUID, "1.2.3.1", "1.2.3.2"}) == 4
    assert first.file_meta.MediaStorageSOPInstanceUID == first.SOPInstanceUID
    assert second.SourceImageSequence[0].ReferencedSOPInstanceUID == "1.2.3.2"
    assert (first.ImageType[0], first.PatientName, first.RescaleIntercept) == (
        "DERIVED",
        "A^B",
        -1024,
    )
    assert (first.PixelSpacing, second.ImagePositionPatient) == ([1, 0.25], [1.3, 2, 0.6])
    np.testing.assert_allclose(second.pixel_array[::2, ::2], stack[1, 0], atol=150)
    restore("in/IM1 -o other.dcm")
    assert pydicom.dcmread("other.dcm").SeriesInstanceUID != first.SeriesInstanceUID


def test_an_enhanced_dicoms_frames_each_keep_their_place(cli, kernel, stack):
    shared = item(
        PixelMeasuresSequence=item(PixelSpacing=[2, 0.5]),
        PlaneOrientationSequence=item(ImageOrientationPatient=COSINES),
    )
    frames = [item(PlanePositionSequence=item(ImagePositionPatient=[1, 2, z]))[0] for z in (0, 1)]
    data = makers.dicom(
        stack[0], SharedFunctionalGroupsSequence=shared, PerFrameFunctionalGroupsSequence=frames
    )
    data.save_as("a.dcm", enforce_file_format=True)
    cli(f"restore a.dcm {ENLARGE}")
    place = (
        pydicom.dcmread("a.restored.dcm")
        .PerFrameFunctionalGroupsSequence[1]
        .PlanePositionSequence[0]
    )
    assert place.ImagePositionPatient == [1.3, 2, 0.6]
    after = formats.read(Path("a.restored.dcm"))
    assert (after.pixels.shape, after.spacing[1:3]) == ((2, 24, 40), (1000, 250))


@pytest.mark.parametrize("syntax", ["JPEGLosslessSV1", "JPEGLSLossless"])
def test_compressed_signed_and_inverted_dicom(stack, syntax):
    stored = stack[0].astype("i2") - 1000
    data = makers.dicom(stored, PhotometricInterpretation="MONOCHROME1")
    planes = (stored & 4095).astype("u2")
    frames = [
        imagecodecs.jpegls_encode(plane)
        if "LS" in syntax
        else imagecodecs.jpeg8_encode(plane, lossless=True, bitspersample=12)
        for plane in planes
    ]
    data.PixelData = pydicom.encaps.encapsulate([*map(bytes, frames)])
    data.file_meta.TransferSyntaxUID = getattr(pydicom.uid, syntax)
    data.save_as("a.dcm", enforce_file_format=True)
    formats.write(Path("b.dcm"), picture := formats.read(Path("a.dcm")))
    assert np.array_equal(picture.pixels, -1 - stored)
    assert np.array_equal(pydicom.dcmread("b.dcm").pixel_array, stored)


def test_what_cannot_be_restored_or_written_is_refused(restore, png, stack):
    labels = nibabel.Nifti1Image(stack[0].T, OBLIQUE)
    labels.header.set_intent("label")
    labels.to_filename("a.nii")
    with pytest.raises(IcrestoreError, match="labels"):
        formats.read(Path("a.nii"))
    for name in ("b.dcm", "b.nii.gz"):
        assert "write a .tif" in restore(f"a.png -o {name}", code=1).err
        assert not Path(name).exists()
