import h5py
import numpy as np
import pytest
import tifffile
import yaml

import napari_invprob as invprob
from napari_invprob import InputError, InvprobWarning, Points, read_points
from napari_invprob.points import COLUMNS

VALUES = [
    [1, 2],
    [1, 7],
    [150.5, 1234.125],
    [250.0, 90.75],
    [120.0, 130],
    [900.0, 1e4],
    [3.5, 4],
    [9.0, 5],
]
POINTS = Points(
    dict(zip(COLUMNS, VALUES, strict=True)), 100.0, (9, 20, 30), metadata={"frames": [1, 9]}
)


def assert_same(found, expected=POINTS):
    assert set(found.columns) == set(expected.columns)
    for name, values in expected.columns.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-6)


@pytest.mark.parametrize("name", ["a.csv", "a.hdf5"])
@pytest.mark.parametrize("rows", [[0, 1], []], ids=["two rows", "empty"])
def test_round_trip(tmp_path, name, rows):
    points = POINTS.select(np.array(rows, int))
    invprob.write(tmp_path / name, points)
    back = read_points(tmp_path / name)
    assert_same(back, points)
    assert (back.pixel_size_nm, back.shape, back.metadata) == (100, (9, 20, 30), POINTS.metadata)
    with pytest.raises(InputError, match="exists"):
        invprob.write(tmp_path / name, points)


RESAVED = {
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "semicolons": lambda text: text.replace(",", ";").encode(),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "title and gaps": lambda text: ("\ufeffMy cell, day 2\n\n" + text + ",,,\n").encode(),
    "capitals and spaces": lambda text: text.upper().replace(",", " , ").encode(),
}


@pytest.mark.parametrize("change", RESAVED.values(), ids=RESAVED)
def test_an_export_saved_again_is_the_same_table(tmp_path, change):
    invprob.write(tmp_path / "a.csv", POINTS)
    (tmp_path / "b.csv").write_bytes(change((tmp_path / "a.csv").read_text()))
    assert_same(read_points(tmp_path / "b.csv"))


def written(tmp_path, text, encoding="utf-8"):
    (tmp_path / "t.csv").write_text(text, encoding)
    return tmp_path / "t.csv"


def test_the_challenges_columns_and_other_units(tmp_path):
    isbi = read_points(
        written(tmp_path, "Ground-truth,frame,xnano,ynano,znano,intensity\n4,2,10,20,0,7")
    )
    assert [isbi[n][0] for n in ("id", "frame", "x [nm]", "y [nm]", "intensity")] == [
        4,
        2,
        10,
        20,
        7,
    ]
    with pytest.warns(InvprobWarning, match="cp1252"):
        mixed = read_points(written(tmp_path, "x (µm),y [px]\n1.5,2", "latin-1"), pixel_size=80)
    assert mixed.positions.tolist() == [[160, 1500]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2", "no position columns, only: a, b"),
        ("x,y\n1,2", r"Name them 'x \[nm\]'"),
        ("", "no position columns"),
        ("frame,x [px],y [px]\n1,1,2", "--pixel-size"),
        ("x [nm],y [nm]\n1,2\n3", "Line 3"),
        ("x [nm],y [nm]\n1,2\n3,", "lacks a number"),
        ("x [nm];y [nm]\n1,234;2.5", "Line 2 .* '1,234'"),
        ("id,x [nm],y [nm]\n1,1,2\n2,3,4\nTotal,4,6", "Line 4 .* 'Total'"),
        ("frame,x [nm],y [nm]\n1.5,1,2", "whole numbers"),
    ],
)
def test_bad_tables(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_points(written(tmp_path, text))


def test_text_stays_text(tmp_path):
    points = read_points(written(tmp_path, 'x [nm],y [nm],note\n1,2,"=1+1"\n3,4,"é, b"'))
    invprob.write(tmp_path / "out.csv", points)
    assert read_points(tmp_path / "out.csv")["note"].tolist() == ["'=1+1", "é, b"]
    invprob.write(tmp_path / "out.hdf5", points.replace(pixel_size_nm=1.0))
    assert read_points(tmp_path / "out.hdf5")["note"].tolist() == ["=1+1", "é, b"]


def test_picassos_conventions_and_its_missing_yaml(tmp_path):
    invprob.write(tmp_path / "a.hdf5", POINTS)
    with h5py.File(tmp_path / "a.hdf5") as file:
        first = file["locs"][0]
    np.testing.assert_allclose(
        [first[k] for k in ("frame", "x", "y", "sx", "lpy")], [0, 1.005, 2, 1.2, 0.09], rtol=1e-6
    )
    info = yaml.safe_load((tmp_path / "a.yaml").read_text())
    assert [info[key] for key in ("Frames", "Height", "Width", "Pixelsize")] == [9, 20, 30, 100]
    (tmp_path / "a.yaml").unlink()
    with pytest.raises(InputError, match="supply the pixel size"):
        read_points(tmp_path / "a.hdf5")
    assert_same(read_points(tmp_path / "a.hdf5", 100))


def test_public_tables(shared, tmp_path):
    theirs = read_points(shared / "tables" / "thunderstorm.csv")
    assert (theirs["frame"][0], theirs["x"][0]) == (2001, 1320.109670647555)
    invprob.write(tmp_path / "a.csv", theirs)
    assert_same(read_points(tmp_path / "a.csv"), theirs)

    source = shared / "tables" / "picasso_locs.hdf5"
    picasso = read_points(source)
    assert (picasso["frame"][0], picasso["x"][0]) == pytest.approx((12, 6.118027 * 130))
    invprob.write(tmp_path / "a.hdf5", picasso)
    with h5py.File(source) as before, h5py.File(tmp_path / "a.hdf5") as after:
        for name in before["locs"].dtype.names:
            np.testing.assert_allclose(after["locs"][name], before["locs"][name], rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{}, {"compression": "zlib"}, {"byteorder": ">"}, {"imagej": True, "truncate": True}],
    ids=str,
)
def test_a_lazy_tiff_equals_the_loaded_one(tmp_path, options):
    data = np.arange(5 * 2 * 6 * 7, dtype=np.uint16).reshape(5, 2, 6, 7)
    tifffile.imwrite(tmp_path / "a.tif", data, photometric="minisblack", **options)
    lazy = invprob.read(tmp_path / "a.tif", lazy=True).data
    assert not isinstance(lazy, np.ndarray)
    for index in (np.s_[3, 1], np.s_[1:4, :, 2:, 3], ()):
        np.testing.assert_array_equal(lazy[index], data[index])
