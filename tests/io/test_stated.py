"""What files state, read as their makers mean it."""

import json
import struct

import instruments
import numpy as np
import pytest
import scipy.io
import tifffile

import napari_invprob as invprob
from napari_invprob import InputError, Points, Stack, io, read, write
from napari_invprob.errors import findings_to
from napari_invprob.estimation.sampling import candidates
from napari_invprob.io import facts, splines
from napari_invprob.io.guard import Inputs
from napari_invprob.io.numbers import read_numbers

MOVIE = np.arange(3 * 7 * 8, dtype=np.uint16).reshape(3, 7, 8) * 31
pytestmark = pytest.mark.filterwarnings("ignore::napari_invprob.InvprobWarning")


def nd2(path, emissions=(520.0,), **more):
    data = np.zeros((1, 2, 2, len(emissions), 7, 8), np.uint16)
    instruments.nd2(path, data, emissions, **more)
    return read(f"{path}:2")


def test_the_pinhole_of_a_nikon_scanner_ignores_its_zoom(tmp_path):
    optics = {"dObjectiveMag": 20.0, "dObjectiveNA": 0.75, "dZoom": 3.0}
    scanner = {"uiModalityMask": 0x201, "dPinholeDiameter": 178.8}
    (found,) = nd2(tmp_path / "a.nd2", (525.0,), dye=scanner, **optics).optics
    assert (found.modality, found.pinhole_au) == ("confocal", pytest.approx(10.47, abs=0.01))


@pytest.mark.parametrize(
    ("dye", "emission", "lamp"),
    [
        ({"sDescription": "dic1-GFP-fixedEM"}, 525.0, False),
        ({"sDescription": "CSU RNA", "uiColor": 0xFF}, None, False),
        ({"sDescription": "Cy5"}, None, False),
        ({"sDescription": "Jonas_DIC"}, 525.0, True),
        ({"sDescription": "Mono"}, None, True),
    ],
)
def test_fluorescence_is_not_taken_for_transmitted_light(tmp_path, dye, emission, lamp):
    stack = nd2(tmp_path / "a.nd2", (emission, 600.0), dye=dye)
    assert (stack.optics[0].modality == "transmitted") == lamp


@pytest.mark.parametrize(
    ("matrix", "place"),
    [((-1, 0, 0, -1), (-500, -7)), ((0, -1, 1, 0), (7, -500)), ((0, 0, 0, 0), (500, 7))],
)
def test_nikon_positions_follow_the_camera(tmp_path, matrix, place):
    turn = {f"dStgLgCT{k}": float(v) for k, v in zip((11, 12, 21, 22), matrix, strict=True)}
    found = nd2(tmp_path / "a.nd2", **turn).position_um
    assert (found["X"], found["Y"]) == pytest.approx(place)


def test_leica_positions_are_swapped_and_then_flipped(tmp_path):
    tiles = (
        '<Attachment Name="TileScanInfo" FlipX="0" FlipY="1" SwapXY="1">'
        '<Tile PosX="0.001" PosY="0.002"/></Attachment>'
    )
    instruments.lif(tmp_path / "a.lif", MOVIE, "ZYX", tiles)
    assert read(tmp_path / "a.lif").position_um == {"Y": -1000, "X": 2000}


def test_each_band_of_a_leica_spectrum_has_its_wavelength(tmp_path):
    last = (
        '<Attachment Name="HardwareSetting"><ATLConfocalSettingDefinition><Spectro><MultiBand'
        ' Channel="1" LeftWorld="750" RightWorld="760"/></Spectro><DetectorList><Detector'
        ' Channel="1" IsActive="1"/></DetectorList></ATLConfocalSettingDefinition></Attachment>'
    )
    instruments.lif(tmp_path / "a.lif", MOVIE, "λYX", last)
    bands = [read(part).optics[0].emission_band_nm for part in io.parts_of(tmp_path / "a.lif")]
    assert bands == [(550, 560), (650, 660), (750, 760)]


def test_the_middle_of_a_wide_band_is_no_emission():
    found = [facts.optics(emission=at, band=(499, 643)).wavelength_nm for at in (571, 520)]
    assert found == [539, 520]


def test_the_public_files_state_their_optics(shared):
    def optics(name):
        return read(shared / name, lazy=True).optics

    assert optics("faults/nikon_A1_10AU.nd2")[0].pinhole_au == pytest.approx(10.5, abs=0.05)
    for name in ("dic1_GFP", "far_red_RNA"):
        assert {own.modality for own in optics(f"faults/nikon_{name}.nd2")} == {"spinning-disk"}
    assert optics("unpaired/spectral_scan.lif")[0].emission_band_nm == (550, 560)
    assert optics("unpaired/tiles.czi")[0].wavelength_nm == 539
    assert optics("faults/bf2raw.ome.zarr")[0].summary().endswith("1.4, oil, emission 520 nm")
    assert read(shared / "faults/v06.ome.zarr").pixel_size_um == {"Z": 0.3, "Y": 0.1, "X": 0.1}
    assert read(shared / "faults/pet_dynamic").companions["durations"].tolist() == [10, 30, 300]
    assert splines.read(shared / "faults/standalone_3dcal.mat").images.shape == (38, 21, 21)
    with pytest.raises(InputError, match=r"_raw\.h5, which is missing"):
        read(shared / "faults/vds_source_missing.nx")


def test_deltavision_can_be_read_as_fiji_shows_it(tmp_path):
    instruments.dv(tmp_path / "a.dv", MOVIE[None])
    flipped = read(f"{tmp_path}/a.dv:flipped", lazy=True).data
    np.testing.assert_array_equal(flipped[1:, 1:6:2, 2:], MOVIE[1:, ::-1][:, 1:6:2, 2:])


def test_a_dynamic_dicom_series_has_its_frame_times(tmp_path):
    tags = {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "SeriesTime": "235930"}
    tags |= {"SeriesDate": "20240101", "AcquisitionDate": "20240102"}
    for t, (start, seconds) in enumerate([(0, 10), (10, 30), (50, 300)]):
        tags |= {"AcquisitionTime": f"0000{start:02}", "ActualFrameDuration": 1000 * seconds}
        tags |= {"FrameReferenceTime": 1000 * start, "InstanceNumber": 9 - t}
        instruments.dicom(tmp_path / f"{t}.dcm", MOVIE[t], ImagePositionPatient=[0, 0, 0], **tags)
    np.testing.assert_array_equal((stack := read(tmp_path)).data, MOVIE)
    times = {role: values.tolist() for role, values in stack.companions.items()}
    assert times == {"durations": [10, 30, 300], "starts": [30, 40, 80]}


def test_a_virtual_data_set_needs_its_sources(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["d"] = MOVIE
    layout = h5py.VirtualLayout(MOVIE.shape, MOVIE.dtype)
    layout[:] = h5py.VirtualSource("frames.h5", "d", MOVIE.shape)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    np.testing.assert_array_equal(read(tmp_path / "a.h5").data, MOVIE)
    h5py.File(tmp_path / "frames.h5", "w").close()
    for _ in range(2):
        with pytest.raises(InputError, match=r"frames\.h5, which is missing"):
            read(tmp_path / "a.h5")
        (tmp_path / "frames.h5").unlink(missing_ok=True)


def test_the_interval_of_ome_tiff_may_be_in_its_time_stamps(tmp_path):
    planes = {"DeltaT": [0.0, 2000.0, 4000.0], "DeltaTUnit": ["ms"] * 3}
    metadata = {"axes": "TYX", "Plane": planes}
    tifffile.imwrite(tmp_path / "a.ome.tif", MOVIE, photometric="minisblack", metadata=metadata)
    assert read(tmp_path / "a.ome.tif").frame_interval_s == 2


def test_a_converted_zarr_has_the_optics_of_each_series(tmp_path):
    pytest.importorskip("zarr").open_group(root := tmp_path / "a.zarr", mode="w", zarr_format=2)
    for k in range(2):
        write(tmp_path / "one.zarr", Stack(MOVIE[k]))
        (tmp_path / "one.zarr").rename(root / str(k))
    image = '<Image><Pixels><Channel EmissionWavelength="{}"/></Pixels></Image>'
    (root / "OME").mkdir()
    (root / "OME/METADATA.ome.xml").write_text(f"<OME>{image.format(520)}{image.format(600)}</OME>")
    found = [read(part).optics[0].emission_nm for part in (*io.parts_of(root), root / "1")]
    assert found == [520, 600, 600]


def test_ome_zarr_0_6_is_read_and_a_later_one_is_named(tmp_path):
    group = pytest.importorskip("zarr").open_group(tmp_path / "a.zarr", mode="w")
    group.create_array("0", data=MOVIE[0])
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    steps = [{"scale": [0.1, 0.2]}, {"translation": [3, 4]}]
    move = {"type": "sequence", "transformations": steps, "output": {"name": "own"}}
    pyramid = {
        "coordinateSystems": [{"name": "atlas", "axes": []}, {"name": "own", "axes": axes}],
        "datasets": [{"path": "0", "coordinateTransformations": [move]}],
    }
    group.attrs["ome"] = {"version": "0.6", "multiscales": [pyramid]}
    stack = read(tmp_path / "a.zarr")
    assert (stack.pixel_size_um, stack.position_um) == ({"Y": 0.1, "X": 0.2}, {"Y": 3, "X": 4})
    group.attrs["ome"] = {"version": "1.0"}
    with pytest.raises(InputError, match=r"version 1\.0 of OME-Zarr"):
        read(tmp_path / "a.zarr")


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("a.npy", b"NUMPY\1", b"NUMPY\7"),
        ("a.nd2", b"Ver3", b"Ver7"),
        ("a.czi", b"\1\0\0\0", b"\7\0\0\0"),
        ("a.lif", '"2"'.encode("utf-16-le"), '"7"'.encode("utf-16-le")),
    ],
)
def test_a_file_of_an_unknown_version_is_not_called_damaged(tmp_path, name, old, new):
    instruments.VOLUMES[name](path := tmp_path / name, MOVIE)
    start = path.read_bytes()[:200]
    for content, said in ((start, "damaged"), (start.replace(old, new, 1), "in version 7 of")):
        path.write_bytes(content)
        with pytest.raises(InputError, match=said):
            read(path)


@pytest.mark.parametrize(
    ("name", "beside", "text"),
    [
        ("a.raw", "a.yaml", "Byte Order: '>'\nData Type: uint16\nFrames: 3\nHeight: 7\nWidth: 8"),
        ("a.dax", "a.inf", "frame dimensions = 8 x 7\nnumber of frames = 3\nbinary, big endian"),
    ],
)
def test_bare_movies_are_read_by_their_descriptions(tmp_path, name, beside, text):
    MOVIE.astype(">u2").tofile(tmp_path / name)
    with pytest.raises(InputError, match=f"{beside} beside it"):
        read(tmp_path / name)
    (tmp_path / beside).write_text(text)
    np.testing.assert_array_equal((stack := read(tmp_path / name)).data, MOVIE)
    assert stack.axes == "TYX"
    with pytest.raises(InputError, match="another name"):
        Inputs([tmp_path / name]).check_apart([tmp_path / beside])


@pytest.mark.parametrize("kind", ["SXY", "EMon", "top", "emmirror", "picasso"])
def test_a_spline_is_the_psf_that_the_camera_saw(tmp_path, kind):
    psf = np.random.default_rng(0).random((6, 5, 5), np.float32)
    table = np.zeros((5, 4, 4, 64), np.float32)
    table[..., 0] = (psf[..., ::-1] if kind in ("EMon", "emmirror") else psf)[:-1, :-1, :-1]
    if kind == "picasso":
        with pytest.importorskip("h5py").File(path := tmp_path / "a.hdf5", "w") as file:
            file["coefficients"] = table.reshape(64, 4, 4, 5)
            about = {"model": "spline-3d", "z_center": 1, "z_step_nm": 40}
            file.attrs["metadata"] = json.dumps(about)
    else:
        own = {"cspline": {"coeff": np.moveaxis(table, 0, 2), "dz": 40, "z0": 2}}
        content = {"SXY": own | {"EMon": kind == "EMon"}} if kind in ("SXY", "EMon") else own
        content["parameters"] = {"emmirror": int(kind != "top")}
        scipy.io.savemat(path := tmp_path / "a.mat", content)
    images, depths, _ = splines.read(path)
    np.testing.assert_array_equal(images[::-1, :4, 1:4], psf[:5, :4, 1:4])
    assert depths.tolist() == [-120, -80, -40, 0, 40]


def test_a_fits_result_keeps_the_cards_of_the_observation(tmp_path):
    fits = pytest.importorskip("astropy.io.fits")
    cards = {"EXPTIME": 30.5, "FILTER": "F160W", "TELESCOP": "HST", "INSTRUME": "WFC3"}
    image = fits.ImageHDU(np.ones((16, 16), "f4"), fits.Header({"BUNIT": "e/s", "DATAMAX": 1}))
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards)), image]).writeto(tmp_path / "a.fits")
    recipe = invprob.Recipe(job={"name": "deconvolve", "psf": np.ones((3, 3))}, regularizer="TV")
    assert recipe.regularizer.name == "tv"
    invprob.run(recipe, tmp_path / "a.fits", output=tmp_path / "b.fits")
    values, header = fits.getdata(tmp_path / "b.fits", header=True)
    assert {key: header[key] for key in cards} == cards
    assert (header["BUNIT"], "DATAMAX" in header) == ("e/s", False)
    np.testing.assert_allclose(values, 1, rtol=0.01)


@pytest.mark.parametrize(
    "text",
    [
        "frame,start,duration\n-,s,s\n1,0,30\n2,30,90",
        "Scan 4\nframe;duration\n;[min]\n1;0,5\n2;1,5",
        "duration\nms\n30000\n90000",
        "start [s],duration (min)\n0,0.5\n30,1.5",
    ],
)
def test_the_unit_of_durations_is_read(tmp_path, text):
    (tmp_path / "d.csv").write_text(text)
    assert read_numbers(tmp_path / "d.csv") == [30, 90]


def test_a_stray_molecule_is_left_out_of_the_picture():
    x, y = np.random.default_rng(0).uniform(0, 3000, (2, 50))
    tables = ({"x [nm]": x, "y [nm]": y}, {"x [nm]": [*x, 1e9], "y [nm]": [*y, 900]})
    with findings_to((found := []).append):
        clean, stray = (invprob.Processing(style="histogram").render(Points(t)) for t in tables)
    np.testing.assert_array_equal(stray.data, clean.data)
    assert [(one.code, one.count) for one in found] == [("stray-molecules", 1)]


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_tiff_that_claims_a_huge_page_is_refused_on_opening(tmp_path, compression):
    tifffile.imwrite(path := tmp_path / "a.tif", MOVIE[0], compression=compression, metadata=None)
    with tifffile.TiffFile(path) as tif, path.open("r+b") as file:
        for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.seek(tif.pages.first.tags[name].valueoffset)
            file.write(struct.pack("<I", 2_000_000))
    with pytest.raises(InputError, match=r"a\.tif"):
        read(path, lazy=True)


def test_planes_that_are_only_claimed_are_not_listed(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.ome.tif", MOVIE[0])
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace('SizeT="1"', 'SizeT="999999999"'))
    with pytest.raises(InputError, match="claims 999,999,999 planes"):
        read(path, lazy=True)
    assert len(candidates((2_000_000, 2_000_000), [0])) == 48


@pytest.mark.parametrize("shape", [(2_000_000, 2_000_000), (10**9, 16, 16)])
def test_a_huge_array_that_was_never_written_is_refused_on_opening(tmp_path, shape):
    with pytest.importorskip("h5py").File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", shape, "u2", chunks=(8,) * len(shape))
    pytest.importorskip("zarr").create_array(tmp_path / "a.zarr", shape=shape, dtype="u2")
    for name in ("a.h5", "a.zarr"):
        with pytest.raises(InputError, match="holds next to none"):
            read(tmp_path / name, lazy=True)
