"""Formats as their own libraries or specifications write them, and damaged ones."""

import json
import os
import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from helpers import recipe
from hypothesis import given
from hypothesis import strategies as st

import napari_invprob as invprob
from napari_invprob import InputError, InvprobWarning, Recipe, Stack, io
from napari_invprob.io.lazy import Raw
from napari_invprob.io.numbers import read_numbers

pytestmark = pytest.mark.filterwarnings("ignore::napari_invprob.InvprobWarning")
DATA = np.arange(2 * 3 * 5 * 6, dtype=np.uint16).reshape(2, 3, 5, 6)


def check(stack, axes, data, **sizes):
    assert stack.axes == axes
    assert stack.pixel_size_um == pytest.approx(sizes)
    np.testing.assert_array_equal(stack.data, data)


def test_the_public_files_give_what_is_expected(shared):
    facts = json.loads((shared / "formats" / "expected.json").read_text("utf-8"))
    del facts["_about"]
    for name, wanted in facts.items():
        stack = invprob.read(shared / "formats" / name, lazy=True)
        found = stack.axes, list(stack.shape), stack.data.dtype.name
        assert found == (wanted["axes"], wanted["shape"], wanted["dtype"]), name
        sizes = {axis: size for axis, size in (wanted["pixel_size_um"] or {}).items() if size}
        assert stack.pixel_size_um == pytest.approx(sizes, rel=1e-4), name
        assert np.asarray(stack).sum(dtype=float) == pytest.approx(wanted["sum"], rel=1e-5), name
    with pytest.warns(InvprobWarning, match="indexed colour"):
        invprob.read(shared / "formats" / "palette_lzw.tif")
    assert invprob.read(shared / "smlm" / "isbi2013_sequence").shape == (12, 64, 64)


def ifd(tags, at, more, pixels=b""):
    """A directory at offset `at`. A tag is its code, type, count, and value or bytes."""
    entries, extra = b"", b""
    for code, kind, count, value in sorted(tags):
        if isinstance(value, bytes):
            value, extra = at + 6 + 12 * len(tags) + len(extra), extra + value
        entries += struct.pack("<HHII", code, kind, count, value)
    extra += pixels
    size = 6 + len(entries) + len(extra)
    return struct.pack("<H", len(tags)) + entries + struct.pack("<I", (at + size) * more) + extra


def plane_tags(offset, shape=(5, 6)):
    sizes = [(256, 4, 1, shape[1]), (257, 4, 1, shape[0]), (278, 4, 1, shape[0])]
    return [
        *sizes,
        (258, 3, 1, 16),
        (259, 3, 1, 1),
        (262, 3, 1, 1),
        (273, 4, 1, offset),
        (277, 3, 1, 1),
        (279, 4, 1, 2 * shape[0] * shape[1]),
    ]


def test_a_micro_manager_stack_gives_each_position(tmp_path):
    """Its pixels begin 162 bytes after each directory."""
    summary = {
        "MicroManagerVersion": "2.0",
        "Frames": 3,
        "Positions": 2,
        "Slices": 1,
        "Channels": 1,
        "Interval_ms": 250,
    }
    text, own = (
        json.dumps(summary).encode().ljust(200),
        json.dumps({"PixelSizeUm": 0.11}).encode().ljust(35) + b"\0",
    )
    start = 40 + len(text)
    body, index, first = b"", b"", start
    for k, (position, frame) in enumerate(np.ndindex(2, 3)):
        at = start + len(body)
        index += struct.pack("<5I", 0, 0, frame, position, at)
        tags = [*plane_tags(at + 126 + len(own)), (51123, 2, len(own), own)]
        body += ifd(tags, at, k < 5, DATA[position, frame].tobytes())
    head = b"II*\0" + struct.pack(
        "<9I", first, 54773648, start + len(body), 483765892, 0, 99384722, 0, 2355492, len(text)
    )
    (path := tmp_path / "a_MMStack.tif").write_bytes(
        head + text + body + struct.pack("<II", 3453623, 6) + index
    )
    with pytest.warns(InvprobWarning, match=r"a_MMStack\.tif:2"):
        check(invprob.read(path), "TYX", DATA[0], Y=0.11, X=0.11)
    second = invprob.read(io.parts_of(path)[1])
    check(second, "TYX", DATA[1], Y=0.11, X=0.11)
    assert (second.name, second.frame_interval_s) == ("a_MMStack_2", 0.25)


def test_a_zeiss_lsm_file(tmp_path):
    info = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    facts = {
        "MagicNumber": 67127628,
        "StructureSize": info.nbytes,
        "VoxelSizeX": 1e-7,
        "VoxelSizeY": 1e-7,
        "VoxelSizeZ": 4e-7,
    }
    for key, value in (
        facts
        | dict(
            zip(
                ("DimensionZ", "DimensionY", "DimensionX", "DimensionChannels", "DimensionTime"),
                (3, 5, 6, 1, 1),
                strict=True,
            )
        )
    ).items():
        info[key] = value
    body = DATA[0].tobytes()
    for z in range(3):
        private = [(34412, 1, info.nbytes, info.tobytes())] * (z == 0)
        body += ifd([*plane_tags(8 + 60 * z), (254, 4, 1, 0), *private], 8 + len(body), True)
        body += ifd([*plane_tags(8 + 60 * z, (2, 2)), (254, 4, 1, 1)], 8 + len(body), z < 2)
    (tmp_path / "a.lsm").write_bytes(b"II*\0" + struct.pack("<I", 188) + body)
    assert len(io.parts_of(tmp_path / "a.lsm")) == 1
    check(invprob.read(tmp_path / "a.lsm"), "ZYX", DATA[0], Z=0.4, Y=0.1, X=0.1)


def test_a_metamorph_stack(tmp_path):
    body = DATA[0].tobytes() + struct.pack("<III3sx", 16, 100, 3, b"um\0")
    uic1 = struct.pack("<8I", 3, 1, 4, 188, 5, 188, 6, 196)
    uic2 = struct.pack("<6I", 1, 2, 2455000, 0, 2455000, 0) * 3
    tags = [*plane_tags(8), (33628, 4, 4, uic1), (33629, 5, 3, uic2)]
    (tmp_path / "a.stk").write_bytes(
        b"II*\0" + struct.pack("<I", 8 + len(body)) + body + ifd(tags, 8 + len(body), False)
    )
    check(invprob.read(tmp_path / "a.stk"), "ZYX", DATA[0], Z=0.5, Y=0.16, X=0.16)


def test_mrc_nifti_hdf5_png_and_fortran_order(tmp_path):
    mrcfile, nibabel, h5py = map(pytest.importorskip, ("mrcfile", "nibabel", "h5py"))
    mrcfile.write(tmp_path / "a.mrc", DATA[0], voxel_size=(2, 3, 4))
    check(invprob.read(tmp_path / "a.mrc"), "ZYX", DATA[0], Z=4e-4, Y=3e-4, X=2e-4)
    image = nibabel.Nifti1Image(DATA, np.diag([2, 3, 4, 1]))
    image.header.set_xyzt_units("mm", "sec")
    image.header.set_slope_inter(0.5, 1)
    image.to_filename(tmp_path / "a.nii.gz")
    check(invprob.read(tmp_path / "a.nii.gz"), "XYZT", DATA / 2 + 1, X=2000, Y=3000, Z=4000)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["scan/frames"], file["note"] = DATA[0], "text"
    check(invprob.read(tmp_path / "a.h5"), "ZYX", DATA[0])
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(DATA[1, 2] * 300))
    check(invprob.read(tmp_path / "a.png"), "YX", DATA[1, 2] * 300)
    np.save(tmp_path / "a.npy", np.asfortranarray(DATA).astype(">u2"))
    check(invprob.read(tmp_path / "a.npy", lazy=True), "TZYX", DATA)
    assert invprob.read(tmp_path / "a.npy").assumed


def test_ome_zarr(tmp_path):
    zarr = pytest.importorskip("zarr")
    group = zarr.open_group(tmp_path / "a.zarr", mode="w").create_group("0")
    group.create_array("fine", data=DATA)
    axes = [
        {"name": "ch", "type": "channel"},
        *({"name": a, "type": "space", "unit": "nanometer"} for a in "zyx"),
    ]
    level = {
        "path": "fine",
        "coordinateTransformations": [{"type": "scale", "scale": [1, 300, 80, 80]}],
    }
    group.attrs["ome"] = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": [level]}]}
    stack = invprob.read(tmp_path / "a.zarr")
    check(stack, "CZYX", DATA, Z=0.3, Y=0.08, X=0.08)
    for _ in range(2):
        invprob.write(tmp_path / "b.ome.zarr", stack.replace(axes="ZCYX"), overwrite=True)
    check(invprob.read(tmp_path / "b.ome.zarr"), "CZYX", DATA.swapaxes(0, 1), Z=0.3, Y=0.08, X=0.08)
    (tmp_path / "mine.zarr").mkdir()
    with pytest.raises(InputError, match="is a folder"):
        invprob.write(tmp_path / "mine.zarr", stack, overwrite=True)


def test_a_folder_is_read_in_natural_order(tmp_path):
    for number in (10, 9, 100):
        tifffile.imwrite(tmp_path / f"t{number}.tif", DATA[0, 0] + number)
    tifffile.imwrite(tmp_path / "overview.tif", DATA[0])
    with pytest.warns(InvprobWarning, match="not the 1 other"):
        check(invprob.read(tmp_path), "TYX", [DATA[0, 0] + n for n in (9, 10, 100)])
    tifffile.imwrite(tmp_path / "t11.tif", DATA[0, 0].T)
    with pytest.raises(InputError, match=r"t11\.tif.*\(6, 5\)"):
        invprob.read(tmp_path)


@given(st.tuples(*(st.one_of(st.integers(-n, n - 1), st.slices(n)) for n in DATA.shape)))
def test_a_raw_file_is_indexed_like_an_array(tmp_path_factory, index):
    (path := tmp_path_factory.mktemp("raw") / "a").write_bytes(b"12" + DATA.astype(">u2").tobytes())
    np.testing.assert_array_equal(Raw(path, 2, DATA.shape, ">u2")[index], DATA[index])


def test_what_would_not_fit_is_refused_before_it_is_allocated(tmp_path):
    png = bytearray(imagecodecs.png_encode(DATA[0, 0]))
    png[16:24] = struct.pack(">II", 2**30, 2**30)
    (tmp_path / "a.png").write_bytes(png)
    with pytest.importorskip("h5py").File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (10**6, 10**6), "f4", chunks=True)
    for name, said in (("a.png", "GB of memory"), ("a.h5", "claims 4,000 GB")):
        with pytest.raises(InputError, match=said):
            invprob.read(tmp_path / name)
    with pytest.raises(InputError, match="nested more than 16"):
        Recipe.from_toml("version = 1\njob = " + "[" * 30 + "]" * 30)


def test_a_recipe_in_latin_1(tmp_path):
    (tmp_path / "r.toml").write_bytes('version = 1\npixel_size = "0.1µm"'.encode("latin-1"))
    assert Recipe.load(tmp_path / "r.toml").pixel_size == 100


def samples(folder):
    stack = Stack(
        DATA[0].astype("f4"), "TYX", {"Y": 0.1, "X": 0.1}, metadata={"recipe": "version = 1"}
    )
    for name in ("a.tif", "a.ome.tif", "a.npy"):
        invprob.write(folder / name, stack)
        yield folder / name, invprob.read
    np.savez(folder / "a.npz", data=DATA, mask=DATA[0, 0])
    yield folder / "a.npz", invprob.read
    invprob.write(
        folder / "a.csv",
        invprob.Points({"frame": [1, 2], "x [nm]": [1.5, 2], "y [nm]": [3, 4.0]}, 100.0),
    )
    yield folder / "a.csv", invprob.read_points
    yield folder / "a.csv.json", lambda path: invprob.read_points(path.with_suffix(""))
    (folder / "d.txt").write_text("frame;length\n1;50,5\n2;60\n")
    yield folder / "d.txt", read_numbers
    custom = {
        "name": "custom",
        "operators": ["dft", {"name": "weights", "weights": np.ones((2, 2))}],
    }
    for k, made in enumerate(
        (
            recipe(np.ones((2, 2)), regularizer="tv+l1"),
            Recipe(job=custom),
            Recipe(job={"name": "tomography", "durations": "2x5"}),
        )
    ):
        made.save(folder / f"{k}.toml")
        yield folder / f"{k}.toml", Recipe.load


@pytest.mark.parametrize("seed", range(int(os.environ.get("INVPROB_FUZZ_SEEDS", 2))))
def test_a_damaged_file_is_read_or_refused_and_never_crashes(tmp_path, seed):
    rng = np.random.default_rng(seed)
    tokens = [
        b"",
        b"\0",
        b"\xff\xff\xff\x7f",
        b"-1",
        b"1e999",
        b"nan",
        b'"',
        b"[",
        b"{}",
        b"\n",
        b",",
        b"9" * 30,
        b"true",
    ]
    for path, read in samples(tmp_path):
        whole, refused = path.read_bytes(), 0
        for _ in range(60):
            at, token = rng.integers(min(len(whole), 1200)), tokens[rng.integers(len(tokens))]
            rest = whole[at + rng.choice([0, 1, len(token), 6, len(whole)]) :]
            path.write_bytes(whole[:at] + token + rest)
            try:
                read(path)
            except InputError:
                refused += 1
        path.write_bytes(whole)
        assert refused
