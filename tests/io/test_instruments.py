"""The files of microscopes and scanners."""

import gzip
import json
import os
import shutil
import struct
import sys
import tracemalloc

import instruments
import numpy as np
import psutil
import pytest
import scipy.io

from napari_invprob import InputError, InvprobWarning, Stack, io, read, write

DATA = np.arange(2 * 5 * 2 * 7 * 8, dtype=np.uint16).reshape(2, 5, 2, 7, 8) * 31
VOLUME = DATA[0, :, 0].copy()
SIZES = pytest.approx({"Z": 0.4, "Y": 0.1, "X": 0.1})
QUIET = pytest.mark.filterwarnings("ignore::napari_invprob.InvprobWarning")
MODALITIES = {
    "example-multichannel.nd2": ["transmitted", "widefield", "widefield", "widefield"],
    "xyz__multiple_images.czi": ["airyscan"],
    "LLS7_small.czi": ["light-sheet"] * 2,
    "PR2729_frameOrderCombinedScanTypes.lif": ["confocal"] * 2,
    "test.oib": ["confocal", "confocal", "transmitted"],
    "jim.lsm": ["confocal"],
    "s_1_t_1_c_1_z_1.ome.tiff": ["transmitted"],
}


def check(stack, axes, data):
    assert stack.axes == axes
    np.testing.assert_array_equal(stack.data, data)


@QUIET
def test_the_public_files_give_what_is_expected(shared):
    facts = json.loads((shared / "vendors" / "expected.json").read_text("utf-8"))
    del facts["_about"]
    for name, wanted in facts.items():
        parts = [read(part) for part in io.parts_of(shared / "vendors" / name)]
        sizes = {a: n for a, n in zip(wanted["axes"], wanted["shape"], strict=True) if n > 1}
        tiles, stack = sizes.pop("M", 1), parts[0]
        assert (stack.sizes, len(parts)) == (sizes, tiles * wanted["scenes"]), name
        stored = sum(part.data.sum(dtype=float) for part in parts[:tiles])
        if name.endswith(".dcm"):  # It is read in Hounsfield units.
            stored += 1024 * stack.data.size
        assert (stack.data.dtype, stored) == (wanted["dtype"], wanted["sum"]), name
        steps = {"Z": wanted["z_step_nm"], "Y": wanted["pixel_nm"], "X": wanted["pixel_nm"]}
        assert stack.pixel_size_um == pytest.approx({a: s / 1000 for a, s in steps.items() if s})
        assert list(stack.channel_names) == (wanted["channels"] or []), name
        each = [stack.optics_of(k) for k in range(stack.channels)]
        for key in ("na", "immersion_index"):
            assert getattr(each[0], key) == pytest.approx(wanted[key]), (name, key)
        for key in ("emission_nm", "emission_band_nm", "excitation_nm", "pinhole_um"):
            for own, value in zip(each, wanted[key] or (), strict=False):
                assert getattr(own, key) == (value and pytest.approx(value, rel=1e-4)), (name, key)
        if name in MODALITIES:
            assert [own.modality for own in each] == MODALITIES[name]


def test_each_position_of_an_nd2_file_is_a_series(tmp_path):
    data = np.stack([DATA, DATA + 1, DATA + 2])
    instruments.nd2(tmp_path / "a.nd2", data, emissions=(None, 600.0))
    for k, part in enumerate(parts := io.parts_of(tmp_path / "a.nd2")):
        check(stack := read(part), "TZCYX", data[:, k])
    assert (len(parts), stack.pixel_size_um, stack.frame_interval_s) == (2, SIZES, 0.25)
    assert (stack.position_um["X"], stack.channel_colours[1]) == (500, "#00ff00")
    assert (stack.optics[0].modality, stack.optics[1].emission_nm) == ("transmitted", 600)
    instruments.nd2(tmp_path / "b.nd2", data, emissions=(500.0, 600.0), frames=27)
    check(read(f"{tmp_path}/b.nd2:1"), "TZCYX", data[:, 0])
    with pytest.warns(InvprobWarning, match="2 of its 3 frames"):
        check(read(f"{tmp_path}/b.nd2:2"), "TZCYX", data[:2, 1])


@pytest.mark.parametrize("compression", [None, "zstd0", "zstd1", "zstd1 split", "jpegxr"])
def test_overlapping_czi_tiles_are_series_as_they_were_recorded(tmp_path, compression):
    instruments.czi(tmp_path / "a.czi", DATA, [(0, 0), (6, 1)], compression=compression)
    for k, part in enumerate(parts := io.parts_of(tmp_path / "a.czi")):
        check(stack := read(part), "ZCYX", DATA[k])
    assert (len(parts), stack.pixel_size_um) == (2, SIZES)
    assert stack.position_um == pytest.approx({"Y": 0.1, "X": 0.6})
    assert [own.modality for own in stack.optics] == [None, "transmitted"]


def test_czi_scenes_are_series_and_a_stitched_image_is_one(tmp_path):
    instruments.czi(tmp_path / "a.czi", DATA, [(0, 0), (3, 0)], scenes=True)
    check(read(f"{tmp_path}/a.czi:2"), "ZCYX", DATA[1])
    with pytest.warns(InvprobWarning, match=r"2 images.*a\.czi:2"):
        check(read(tmp_path / "a.czi"), "ZCYX", DATA[0])
    instruments.czi(tmp_path / "b.czi", DATA, [(-8, 5), (0, 5)])
    lazy, whole = read(tmp_path / "b.czi", lazy=True).data, np.concatenate(DATA, axis=-1)
    np.testing.assert_array_equal(lazy[1, :, 2::2, 5:12:3], whole[1, :, 2::2, 5:12:3])


@pytest.mark.parametrize("places", [[(0, 0)], [(0, 0), (2, 2)]])
def test_czi_in_colour_is_red_first(tmp_path, places):
    blue_first = DATA[:, :1, :1, :, :, None] // np.uint16([1, 2, 3])
    instruments.czi(tmp_path / "a.czi", blue_first[: len(places)], places)
    check(read(io.parts_of(tmp_path / "a.czi")[0]), "YXS", blue_first[0, 0, 0, ..., ::-1])


def test_the_channels_of_a_sequential_lif_scan(tmp_path):
    def step(laser, channel, kind="Internal"):
        return (
            f'<ATLConfocalSettingDefinition><LaserLineSetting LaserLine="{laser}"'
            f' IntensityDev="5"/><DetectorList><Detector Channel="{channel}" IsActive="1"'
            f' ScanType="{kind}"/>'
            "</DetectorList></ATLConfocalSettingDefinition>"
        )

    settings = (
        '<Attachment Name="HardwareSetting"><ATLConfocalSettingDefinition NumericalAperture="1.3"'
        ' Immersion="GLYC" PinholeAiry="1"><Spectro><MultiBand Channel="2" LeftWorld="500"'
        ' RightWorld="550" DyeName="Leica/EGFP"/></Spectro></ATLConfocalSettingDefinition>'
        f"<LDM_Block_Sequential><LDM_Block_Sequential_List>{step(488, 2)}{step(561, 100, 'TLD')}"
        "</LDM_Block_Sequential_List></LDM_Block_Sequential></Attachment>"
    )
    instruments.lif(tmp_path / "a.lif", DATA[0].swapaxes(0, 1).copy(), "ZYX", settings, channels=2)
    check(stack := read(tmp_path / "a.lif"), "ZCYX", DATA[0])
    green, lamp = stack.optics
    assert (stack.channel_names[0], green.excitation_nm, green.immersion) == (
        "EGFP",
        488,
        "glycerol",
    )
    assert (green.pinhole_au, lamp.modality) == (pytest.approx(580 / 525), "transmitted")


@pytest.mark.parametrize(("axes", "data"), [("ZX", VOLUME[0]), ("TZX", VOLUME), ("YZX", VOLUME)])
def test_an_xz_scan_is_named(tmp_path, axes, data):
    instruments.lif(tmp_path / "a.lif", data, axes)
    with pytest.raises(InputError, match="XZ"):
        read(tmp_path / "a.lif")


def test_oif_imaris_and_deltavision_under_any_suffix(tmp_path):
    instruments.oif(tmp_path / "a.oif", VOLUME)
    instruments.ims(tmp_path / "a.ims", VOLUME[None])
    instruments.dv(tmp_path / "a.mrc", VOLUME[None])
    for name, na, emission in (("a.oif", 1.42, 520), ("a.ims", 1.1, 525), ("a.mrc", 1.35, 525)):
        check(stack := read(tmp_path / name), "ZYX", VOLUME)
        assert stack.pixel_size_um == SIZES
        assert (stack.optics[0].na, stack.optics[0].emission_nm) == (na, emission)
    (tmp_path / "a.oif.files" / "s_C001Z005.tif").unlink()
    with pytest.warns(InvprobWarning, match="4 of its 5 planes"):
        check(stack := read(tmp_path / "a.oif"), "ZYX", VOLUME[:4])
    assert stack.optics[0].immersion == "oil"


def test_a_dicom_series_is_sorted_in_space_and_scaled(tmp_path):
    coronal = {"ImageOrientationPatient": [1, 0, 0, 0, 0, -1], "RescaleIntercept": -1000}
    for k, z in enumerate([3, 0, 4, 1, 2]):
        place = {"ImagePositionPatient": [10, 2 * z, 30], "RescaleSlope": z + 1}
        instruments.dicom(tmp_path / f"IM{k}", VOLUME[z], InstanceNumber=k, **coronal, **place)
    instruments.dicom(tmp_path / "scout.dcm", VOLUME, SeriesInstanceUID="1.2.4", SeriesNumber=2)
    (tmp_path / "README").write_text("A phantom.")
    volume, movie = map(read, io.parts_of(tmp_path))
    check(volume, "ZYX", VOLUME * np.arange(1.0, 6)[:, None, None] - 1000)
    check(movie, "TYX", VOLUME)
    check(read(tmp_path / "IM1"), "YX", VOLUME[0] - 1000.0)
    assert volume.pixel_size_um == {"Z": 2000, "Y": 500, "X": 250}
    np.testing.assert_allclose(volume.affine @ [4, 2, 3, 1], [-11, -6, 29, 1])
    (tmp_path / "IM4").unlink()
    with pytest.warns(InvprobWarning, match="from 2 to 4 mm apart"):
        read(f"{tmp_path}:1")


@pytest.mark.parametrize(
    ("mode", "stamp", "stored", "values"),
    [
        (0, (1146047817, 0), bytes([200, 1]), [200, 1]),
        (0, (1146047817, 1), bytes([200, 1]), [-56, 1]),
        (0, (0, 0), bytes([200, 1]), [-56, 1]),
        (3, (0, 0), struct.pack("<4h", 1, -2, 3, 4), [1 - 2j, 3 + 4j]),
        (16, (0, 0), bytes(range(6)), [[0, 1, 2], [3, 4, 5]]),
        (101, (0, 0), bytes([0xA3]), [3, 10]),
    ],
)
def test_the_variants_of_mrc(tmp_path, mode, stamp, stored, values):
    pytest.importorskip("mrcfile").write(tmp_path / "a.mrc", np.zeros((1, 2), "i1"))
    header = bytearray((tmp_path / "a.mrc").read_bytes()[:1024])
    struct.pack_into("<i", header, 12, mode)
    struct.pack_into("<2i", header, 152, *stamp)
    (tmp_path / "a.mrc").write_bytes(header + stored)
    (tmp_path / "a.map.gz").write_bytes(gzip.compress(header + stored))
    for name in ("a.mrc", "a.map.gz"):
        assert read(tmp_path / name).data.tolist() == [values]


def test_fits_extensions_are_chosen_by_name_or_number(tmp_path):
    fits = pytest.importorskip("astropy.io.fits")
    names = [("SCI", 1), ("ERR", 1), ("SCI", 2)]
    images = [fits.CompImageHDU(VOLUME[k], name=name) for k, (name, _) in enumerate(names)]
    images[2].ver = 2
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto(path := tmp_path / "a.fits.fz")
    for name, k in (("err", 1), ("SCI,2", 2), ("3", 2), ("SCI", 0)):
        check(read(f"{path}:{name}"), "YX", VOLUME[k])
    assert [io.stem(part) for part in io.parts_of(path)] == ["a_1", "a_3"]
    with pytest.raises(InputError, match="It has: SCI,1 ERR,1 SCI,2"):
        read(f"{path}:DQ")


def test_every_field_of_a_plate_is_a_series(tmp_path):
    zarr = pytest.importorskip("zarr")
    plate = zarr.open_group(path := tmp_path / "plate.zarr", mode="w", zarr_format=2)
    for k, field in enumerate(["A/2/0", "A/2/1", "A/10/0"]):
        plate.require_group(field)
        shutil.rmtree(path / field)
        write(tmp_path / "one.zarr", Stack(VOLUME[k]))
        (tmp_path / "one.zarr").rename(path / field)
    np.testing.assert_array_equal([read(part).data for part in io.parts_of(path)], VOLUME[:3])
    for name in ("3", "A/10"):
        check(read(f"{path}:{name}"), "YX", VOLUME[2])


def test_compressed_hdf5_and_matlab_structs(tmp_path):
    filters = pytest.importorskip("hdf5plugin")
    with pytest.importorskip("h5py").File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", data=VOLUME, **filters.Bitshuffle())
    check(read(tmp_path / "a.h5"), "ZYX", VOLUME)
    scan = {"kspace": VOLUME, "setup": {"mask": VOLUME[0] > 9, "name": "text"}}
    scipy.io.savemat(tmp_path / "a.mat", {"scan": scan, "cells": np.array([1, VOLUME[1]], object)})
    check(stack := read(tmp_path / "a.mat"), "ZYX", VOLUME)
    np.testing.assert_array_equal(stack.companions["mask"], VOLUME[0] > 9)
    check(read(f"{tmp_path}/a.mat:scan.setup.mask"), "YX", VOLUME[0] > 9)
    check(read(f"{tmp_path}/a.mat:cells/2"), "YX", VOLUME[1])


@pytest.mark.parametrize(
    ("suffix", "library"),
    [
        ("nd2", "nd2"),
        ("czi", "czifile"),
        ("lif", "liffile"),
        ("oib", "oiffile"),
        ("dv", "mrc"),
        ("ims", "h5py"),
        ("dcm", "pydicom"),
    ],
)
def test_a_wrong_file_and_a_missing_extra_are_named(tmp_path, monkeypatch, suffix, library):
    pytest.importorskip(library)
    (path := tmp_path / f"a.{suffix}").write_text("Not an image. " * 99)
    with pytest.raises(InputError, match=rf"a\.{suffix}.*damaged"):
        read(path)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=f"need {library.split('.')[0]}.*'formats' extra"):
        read(path)


def test_an_error_of_the_reader_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    instruments.lif(tmp_path / "a.lif", VOLUME, "ZYX")
    monkeypatch.setattr("napari_invprob.io.leica._OWN_AXES", None)
    with pytest.raises(InputError, match=r"a\.lif: the reader failed \(TypeError") as caught:
        read(tmp_path / "a.lif")
    assert "damaged" not in str(caught.value)


@QUIET
def test_a_public_file_that_is_cut_short_is_refused(shared, tmp_path):
    for source in (shared / "vendors").iterdir():
        if source.suffix != ".json":
            (path := tmp_path / source.name).write_bytes(
                source.read_bytes()[: source.stat().st_size // 3]
            )
            with pytest.raises(InputError, match=source.name):
                read(path)


@pytest.mark.parametrize("name", instruments.VOLUMES)
def test_one_plane_is_read_without_the_rest(tmp_path, name):
    # Python reads 128 kB at the head of each page of a TIFF, so those pages have to be larger.
    shape = (48, 1024, 768) if name == "zlib.tif" else (48, 256, 256)
    data = np.random.default_rng(0).integers(4096, size=shape, dtype=np.uint16)
    instruments.VOLUMES[name](tmp_path / name, data)
    read(tmp_path / name, lazy=True)  # This imports its library.
    counters = getattr(psutil.Process(), "io_counters", lambda: None)
    before = getattr(counters(), "read_chars", 0)
    tracemalloc.start()
    stack = read(tmp_path / name, lazy=True)
    plane = stack.load({"Z": 30, "T": 30}, "YX")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(plane, data[30])
    assert max(peak, getattr(counters(), "read_chars", 0) - before) < data.nbytes / 4


def test_a_header_that_counts_no_planes_is_refused(tmp_path):
    instruments.dv(path := tmp_path / "a.dv", VOLUME[None])
    with path.open("r+b") as file:
        file.seek(8)
        file.write(struct.pack("<i", 0))
    with pytest.raises(InputError, match="damaged"):
        read(path, lazy=True)


@QUIET
@pytest.mark.parametrize("seed", range(int(os.environ.get("INVPROB_FUZZ_SEEDS", 1))))
@pytest.mark.parametrize("name", ["tiles.czi", "a.lif", "a.dv", "a.mrc", "a.ome.tif", "a.fits"])
def test_a_damaged_file_is_read_or_refused_and_never_crashes(tmp_path, name, seed):
    if name == "tiles.czi":
        instruments.czi(tmp_path / name, DATA[:, :2], [(0, 0), (6, 1)])
    elif name in ("a.ome.tif", "a.fits"):
        instruments.dv(tmp_path / "b.dv", VOLUME[None])
        write(tmp_path / name, read(tmp_path / "b.dv"))
    else:
        instruments.VOLUMES[name](tmp_path / name, VOLUME)
    whole, rng, refused = (tmp_path / name).read_bytes(), np.random.default_rng(seed), 0
    used = np.flatnonzero(np.isin(np.frombuffer(whole, np.uint8), [0, 32], invert=True))
    tokens = [b"\0", b"\xff\xff\xff\x7f", b"\xff" * 8, b"-1", b"nan", b'"', b"<", b"999"]
    for trial in range(30):
        at, token = rng.choice(used), tokens[rng.integers(len(tokens))]
        rest = whole[at + len(token) :] if trial % 10 else b""
        (path := tmp_path / f"{trial}{name}").write_bytes(whole[:at] + token + rest)
        try:
            for part in io.parts_of(path)[:3]:
                read(part, lazy=True).load(dict.fromkeys("TZCS", 0) | {"Y": 0, "X": slice(9)}, "X")
        except InputError:
            refused += 1
    assert refused
