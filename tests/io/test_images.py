import json

import numpy as np
import pytest
import tifffile
from helpers import random

from napari_invprob import InputError, InvprobWarning, Stack, read, write
from napari_invprob.io.files import replacing
from napari_invprob.io.table import write_table

SIZES = {"T": 2, "Z": 4, "C": 5, "Y": 6, "X": 7, "S": 3}
METADATA = {"recipe": 'version = 1\n# <b>µ & "λ"\n', "estimates": [{"lam": 0.5}]}


@pytest.mark.parametrize("axes", ["YX", "ZYX", "TYX", "CYX", "CZYX", "TZCYX", "YXS", "SYX", "ZYXS"])
@pytest.mark.parametrize("name", ["out.tif", "out.ome.tif"])
def test_round_trip(tmp_path, axes, name):
    data = random([SIZES[axis] for axis in axes]).astype(np.float32)
    interval = 2.5 if "T" in axes else None
    stack = Stack(data, axes, {"Z": 0.3, "Y": 0.0645, "X": 0.065}, interval, metadata=METADATA)
    write(tmp_path / name, stack)
    for back in (read(tmp_path / name, lazy=True), read(tmp_path / name)):
        assert (back.axes, back.name, back.metadata) == (axes, "out", METADATA)
        assert back.pixel_size_um == pytest.approx(stack.pixel_size_um, rel=1e-6)
        assert back.frame_interval_s == interval
    np.testing.assert_array_equal(back.data, data)


def test_a_tif_is_a_calibrated_imagej_hyperstack(tmp_path):
    write(
        tmp_path / "a.tif", Stack(np.zeros((3, 10, 11), "f4"), "", {"Z": 0.3, "Y": 0.1, "X": 0.1})
    )
    with tifffile.TiffFile(tmp_path / "a.tif") as tif:
        assert {
            "slices": 3,
            "spacing": 0.3,
            "unit": "micron",
        }.items() <= tif.imagej_metadata.items()
        assert tif.pages.first.resolution == (10, 10)


@pytest.mark.parametrize(
    "options", [{"photometric": "minisblack"}, {"photometric": "rgb", "planarconfig": "separate"}]
)
def test_three_grey_planes_are_not_rgb(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((3, 10, 11), np.uint16), **options)
    assert read(tmp_path / "a.tif").sizes == {"Z": 3, "Y": 10, "X": 11}


@pytest.mark.filterwarnings("ignore::napari_invprob.InvprobWarning")
def test_tiffs_as_other_programs_write_them(shared):
    files = json.loads((shared / "formats/expected.json").read_text())
    tiffs = {name: facts for name, facts in files.items() if ".tif" in name}
    assert len(tiffs) > 10
    for name, facts in tiffs.items():
        stack = read(shared / "formats" / name)
        assert (stack.axes, list(stack.shape)) == (facts["axes"], facts["shape"]), name
        assert stack.data.sum(dtype=float) == pytest.approx(facts["sum"]), name
        sizes = {axis: size for axis, size in (facts["pixel_size_um"] or {}).items() if size}
        assert stack.pixel_size_um == pytest.approx(sizes, rel=1e-4), name


@pytest.mark.parametrize(
    "options", [{}, {"imagej": True}, {"ome": True}, {"metadata": None}, {"compression": "zlib"}]
)
@pytest.mark.parametrize("kept", [0.001, 0.3, 0.6, 0.9])
def test_a_file_cut_short_is_named(tmp_path, options, kept):
    path = tmp_path / "cut.tif"
    tifffile.imwrite(path, random((6, 32, 32)).astype("f4"), **options)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match=r"cut\.tif.*cut short"):
        read(path)


def test_npy_is_read_but_never_unpickled(tmp_path):
    write(tmp_path / "a.npy", Stack(np.eye(3)))
    np.testing.assert_array_equal(read(tmp_path / "a.npy").data, np.eye(3))
    np.save(tmp_path / "b.npy", np.array([[{}, {}]]))
    with pytest.raises(InputError, match=r"b\.npy"):
        read(tmp_path / "b.npy")


def test_a_later_format_version_keeps_its_pixels(tmp_path):
    text = '{"napari_invprob": 99, "recipe": 5}'
    tifffile.imwrite(
        tmp_path / "a.tif", np.ones((4, 4), "f4"), imagej=True, metadata={"Info": text}
    )
    with pytest.warns(InvprobWarning, match="later release"):
        assert read(tmp_path / "a.tif").data.sum() == 16


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def fill_the_disk(path):
        with replacing(path) as partial:
            partial.write_text("half")
            raise OSError(28, "No space left on device")

    (path := tmp_path / "a.tif").write_text("old")
    with pytest.raises(InputError, match="exists"):
        write(path, Stack(np.eye(3)))
    with pytest.raises(InputError, match="No space left"):
        fill_the_disk(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_text_in_a_table_is_never_a_formula(tmp_path):
    write_table(tmp_path / "t.csv", [{"error": "=1+1.tif is empty", "snr": -2.5, "lam": np.nan}])
    assert (tmp_path / "t.csv").read_text().splitlines() == [
        "error,snr,lam,format_version",
        "'=1+1.tif is empty,-2.5,,1",
    ]


def test_axes_that_tiff_cannot_hold_are_reordered_with_a_warning(tmp_path):
    data = random((6, 7, 2)).astype(np.float32)
    with pytest.warns(InvprobWarning, match="written as CYX"):
        write(tmp_path / "a.tif", Stack(data, "YXC"))
    np.testing.assert_array_equal(read(tmp_path / "a.tif").data, np.moveaxis(data, -1, 0))
