"""What a result carries into its file."""

import importlib.metadata

import numpy as np
import pytest
import tifffile
from lxml import etree

from napari_invprob import Points, Stack, read, read_points, write
from napari_invprob.errors import Finding
from napari_invprob.io.sink import Sink
from napari_invprob.microscope import Optics

FINDINGS = [Finding("hot", '{count} <b>µ</Description> & "λ"', "Use \\1.", count=3).stored()] * 40
STACK = Stack(
    np.arange(120, dtype="f4").reshape(2, 2, 5, 6),
    "ZCYX",
    {"Z": 0.3, "Y": 0.1, "X": 0.1},
    metadata={"recipe": "version = 1"},
    channel_names=("<b>DAPI</b> & µ", "=GFP"),
    channel_colours=("#0000ff", "#00ff80"),
    optics=(Optics(na=1.4, emission_nm=460), Optics(na=1.4, emission_band_nm=(500, 550))),
    position_um={"Y": 5, "X": -2},
)


@pytest.mark.filterwarnings("ignore:.*cannot hold the axes")
@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.ome.zarr", "a.nii.gz", "a.fits"])
def test_findings_are_added_when_the_file_is_whole(tmp_path, name):
    sink = Sink(tmp_path / name, STACK)
    sink.create()
    sink.store(STACK.box({}), STACK.data)
    sink.publish({"findings": FINDINGS})
    back = read(tmp_path / name)
    assert back.metadata == {"recipe": "version = 1", "findings": FINDINGS}
    np.testing.assert_array_equal(back.load({"T": 0}, "ZCYX"), STACK.data)
    for field in ("channel_names", "channel_colours", "optics", "position_um"):
        assert getattr(back, field) == getattr(STACK, field)


@pytest.mark.parametrize("name", ["a.csv", "a.hdf5"])
def test_a_table_keeps_its_findings(tmp_path, name):
    found = [FINDINGS[0] | {"count": np.int64(3)}]
    points = Points({"x [nm]": [90.0], "y [nm]": [70.0]}, 100.0, metadata={"findings": found})
    write(tmp_path / name, points)
    assert read_points(tmp_path / name).metadata == {"findings": FINDINGS[:1]}


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif"])
def test_imagej_finds_a_composite(tmp_path, name):
    write(tmp_path / name, STACK)
    with tifffile.TiffFile(tmp_path / name) as tif:
        meta = tif.imagej_metadata
    assert (meta["mode"], meta["channels"], meta["spacing"]) == ("composite", 2, 0.3)
    assert [table[:, -1].tolist() for table in meta["LUTs"]] == [[0, 0, 255], [0, 255, 128]]
    assert meta["Labels"][::3] == list(STACK.channel_names)


def test_other_programs_find_the_channels_and_optics_in_ome_xml(tmp_path):
    write(tmp_path / "a.ome.tif", STACK)
    ome = etree.fromstring(tifffile.tiffcomment(tmp_path / "a.ome.tif").encode())
    schema = importlib.metadata.distribution("ome-types").locate_file("ome_types/ome-2016-06.xsd")
    rules = etree.parse(schema)
    rules.getroot().remove(rules.find("{*}import"))  # It would be fetched, and nothing uses it.
    etree.XMLSchema(rules).assertValid(ome)
    found = [
        (c.get("Name"), int(c.get("Color")), float(c.get("EmissionWavelength")))
        for c in ome.iter("{*}Channel")
    ]
    assert found == [("<b>DAPI</b> & µ", 0x0000FFFF, 460), ("=GFP", 0x00FF80FF, 525)]
    assert float(ome.find(".//{*}Objective").get("LensNA")) == 1.4
    assert float(ome.find(".//{*}Plane").get("PositionX")) == -2


def test_optics_follow_channels_that_imagej_has_rearranged(tmp_path):
    write(tmp_path / "a.tif", STACK)
    with tifffile.TiffFile(tmp_path / "a.tif") as tif:
        kept = {"Info": tif.imagej_metadata["Info"], "Labels": list(STACK.channel_names[::-1]) * 2}
    tifffile.imwrite(tmp_path / "b.tif", STACK.data[:, ::-1], imagej=True, metadata=kept)
    assert read(tmp_path / "b.tif").optics == STACK.optics[::-1]


def test_ome_zarr_has_a_pyramid_that_lies_over_the_image(tmp_path):
    zarr = pytest.importorskip("zarr")
    y, x = 5 + 0.1 * np.arange(1030), -2 + 0.1 * np.arange(9)
    places = np.float32(np.broadcast_arrays(y[:, None], x))
    write(
        tmp_path / "a.zarr", STACK.replace(data=places, axes="CYX", position_um={"Y": 5, "X": -2})
    )
    group = zarr.open_group(tmp_path / "a.zarr")
    levels = group.attrs["multiscales"][0]["datasets"]
    assert [group[level["path"]].shape[1] for level in levels] == [1030, 515, 258, 129]
    for level in levels:
        scale, shift = level["coordinateTransformations"]
        rows = group[level["path"]][0, :-1, 0]
        expected = shift["translation"][1] + scale["scale"][1] * np.arange(len(rows))
        np.testing.assert_allclose(rows, expected, rtol=1e-6)
    assert [c["color"] for c in group.attrs["omero"]["channels"]] == ["0000FF", "00FF80"]
    del group.attrs["napari_invprob"]
    back = read(tmp_path / "a.zarr")
    assert (back.position_um, back.channel_names) == (STACK.position_um, STACK.channel_names)


@pytest.mark.filterwarnings("ignore:.*cannot hold the axes")
@pytest.mark.parametrize("name", ["b.nii", "b.nii.gz"])
def test_nifti_keeps_its_affine_also_by_way_of_tiff(tmp_path, name):
    nibabel = pytest.importorskip("nibabel")
    affine = np.array([[0, -2, 0, 30], [1.5, 0, 0, -8], [0, 0, 3, 5], [0, 0, 0, 1]])
    image = nibabel.Nifti1Image(STACK.data[0], affine)
    image.header.set_xyzt_units("mm")
    image.to_filename(tmp_path / "a.nii")
    write(tmp_path / "a.tif", read(tmp_path / "a.nii"))
    write(tmp_path / name, read(tmp_path / "a.tif"))
    back = nibabel.load(tmp_path / name)
    np.testing.assert_array_equal(back.get_fdata(), STACK.data[0])
    np.testing.assert_allclose([back.get_sform(), back.get_qform()], [affine] * 2, atol=1e-6)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.nii", "a.tif", name]


def test_fits_keeps_its_wcs(tmp_path):
    fits, wcs = pytest.importorskip("astropy.io.fits"), pytest.importorskip("astropy.wcs")
    cards = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "CRVAL1": 150.0, "CRVAL2": 2.0}
    cards |= {"CRPIX1": 3.0, "CRPIX2": 1.0, "CD1_2": 1e-4, "CD2_1": -1e-4}
    cards |= {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 0.01, "B_0_2": 0.02}
    fits.writeto(tmp_path / "a.fits", np.uint16(STACK.data[0, 0]) + 60000, fits.Header(cards))
    stack = read(tmp_path / "a.fits")
    write(tmp_path / "b.fits", stack.part({"X": slice(2, None)}))
    with fits.open(tmp_path / "b.fits") as parts:
        parts.verify("exception")
        np.testing.assert_array_equal(parts[0].data, stack.data[:, 2:])
        found = wcs.WCS(parts[0].header).all_pix2world(3, 4, 0)
    expected = wcs.WCS(fits.Header(cards)).all_pix2world(5, 4, 0)
    sky = stack.world_columns({"x [px]": 5, "y [px]": 4})
    np.testing.assert_allclose([found, list(sky.values())], [expected] * 2, rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.nii", "a.fits", "a.zarr"])
@pytest.mark.parametrize("shape", [(2, 4, 1), (2, 1, 4), (2, 4, 3), (4, 1, 1)])
def test_thin_images(tmp_path, name, shape):
    data = np.arange(np.prod(shape), dtype="f4").reshape(shape)
    write(tmp_path / name, Stack(data, "ZYX"))
    np.testing.assert_array_equal(read(tmp_path / name).load({}, "ZYX"), data)
