import numpy as np
import pandas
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
    "columns reversed": lambda text: "\n".join(
        ",".join(row.split(",")[::-1]) for row in text.splitlines()
    ).encode(),
    "padded numbers": lambda text: text.replace("\n1,", "\n001,").encode(),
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
        ("x,y\n1,2", "does not give the unit"),
        ("", "no position columns"),
        ("frame,x [px],y [px]\n1,1,2", "--pixel-size"),
        ("x [nm],y [nm]\n1,2\n3", "Line 3"),
        ("x [nm],y [nm]\n3,", "lacks a number"),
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
    with pytest.importorskip("h5py").File(tmp_path / "a.hdf5") as file:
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
    with (
        pytest.importorskip("h5py").File(source) as before,
        pytest.importorskip("h5py").File(tmp_path / "a.hdf5") as after,
    ):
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


def test_a_row_without_a_position_is_left_out_and_named(tmp_path):
    with pytest.warns(InvprobWarning, match=r"2 row\(s\).*line 3, 5\."):
        points = read_points(written(tmp_path, "frame,x [nm],y [nm]\n1,1,2\n1,nan,2\n2,3,4\n,5,6"))
    assert (points.positions.tolist(), points["frame"].tolist()) == ([[2, 1], [4, 3]], [1, 2])
    with pytest.importorskip("h5py").File(tmp_path / "a.hdf5", "w") as file:
        file["locs"] = np.array([(np.nan, 1), (2, 3)], [("x", "f4"), ("y", "f4")])
    with pytest.warns(InvprobWarning, match=r"row 1\."):
        assert len(read_points(tmp_path / "a.hdf5", 100)) == 1


@pytest.mark.parametrize(
    "heading",
    ['frame,"x\n[nm]","y \r\n[nm]"', "frame,x,y\n,[nm],[nm]", 'A "title\nframe,x,y\n,nm,nm'],
)
def test_a_heading_over_two_lines(tmp_path, heading):
    assert read_points(written(tmp_path, heading + "\n1,2,3\n")).positions.tolist() == [[3, 2]]


@pytest.mark.parametrize(
    "labels", [["1_12", "11_2"], ["007", "7"], ["1E5", "2E11"], ["9" * 22, "1"], ["١٢", "3"]]
)
def test_a_label_that_looks_like_a_number_stays_text(tmp_path, labels):
    points = read_points(written(tmp_path, "x [nm],y [nm],cell\n1,2,{}\n3,4,{}".format(*labels)))
    invprob.write(tmp_path / "out.csv", points)
    assert read_points(tmp_path / "out.csv")["cell"].tolist() == labels
    with pytest.raises(InputError, match="'1_0'"):
        read_points(written(tmp_path, "x [nm],y [nm]\n1_0,2"))


def test_picassos_description_within_the_file_or_with_python_tags(tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "a.hdf5", "w") as file:
        file["locs"] = np.array([(0, 1.5, 2.5)], [("frame", "u4"), ("x", "f4"), ("y", "f4")])
        file["metadata"] = '[{"Width": 8, "Height": 9, "Frames": 2}, {"Pixelsize": 130}]'
    points = read_points(tmp_path / "a.hdf5")
    assert (points["x"][0], points.shape) == (260, (2, 9, 8))
    (tmp_path / "a.yaml").write_text(
        yaml.dump({"ROI": (1, 2), "Pixelsize": np.float64(65), "Frames": np.int64(5)})
        + f"Height: 9\nWidth: 8\nrun: !!python/object/apply:os.mkdir ['{tmp_path / 'ran'}']"
    )
    points = read_points(tmp_path / "a.hdf5")
    assert (points["x"][0], points.shape) == (130, (5, 9, 8))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("widths", [{}, {"sigma1 [nm]": [110.0, 90], "sigma2 [nm]": [140.0, 160]}])
def test_a_3d_table_has_what_picasso_imports(tmp_path, widths):
    points = POINTS.replace(columns={**POINTS.columns, "z [nm]": [-80.0, 40], **widths})
    expected = list(widths.values()) or [POINTS["sigma"]] * 2
    invprob.write(tmp_path / "a.csv", points)
    table = pandas.read_csv(tmp_path / "a.csv")
    assert tuple(table.columns[:8]) == COLUMNS
    np.testing.assert_array_equal(table["uncertainty_xy [nm]"], POINTS["uncertainty"])
    np.testing.assert_array_equal(table[["sigma1 [nm]", "sigma2 [nm]"]].T, expected)
    assert_same(read_points(tmp_path / "a.csv"), points)
    invprob.write(tmp_path / "a.hdf5", points)
    invprob.write(tmp_path / "b.csv", read_points(tmp_path / "a.hdf5"))
    again = pandas.read_csv(tmp_path / "b.csv")[["sigma1 [nm]", "sigma2 [nm]", "z [nm]"]]
    np.testing.assert_allclose(again.T, [*expected, [-80, 40]], rtol=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        '"frame,""x [nm]"",""y [nm]"""\n1;2,5;3,25\n',
        '"frame,""x [nm]"",""y [nm]""",\n1,2.5,3.25,\n',
        "frame,x [nm],y [nm]\n-,-,-\n1,2.5,3.25\n",
    ],
)
def test_headings_that_a_spreadsheet_has_worked_on(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    found = read_points(tmp_path / "a.csv")
    assert [found[name].tolist() for name in ("frame", "x [nm]", "y [nm]")] == [[1], [2.5], [3.25]]
