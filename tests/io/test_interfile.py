"""Interfile sinograms, written ring pair by ring pair as STIR and Siemens lay them out."""

import numpy as np
import pytest
import tifffile
from scanners import drawn, pebbles, scanned, turn

import napari_invprob as invprob
from napari_invprob import InputError, cli

pytestmark = pytest.mark.filterwarnings("ignore::napari_invprob.InvprobWarning")
RINGS, VIEWS, BINS = 5, 6, 8
PAIRS = np.random.default_rng(0).poisson(5, (RINGS, RINGS, VIEWS, BINS))
SPAN_1 = [(d, d) for d in (0, -1, 1, -2, 2)]
SPAN_3 = [(-1, 1), (-4, -2), (2, 4)]
STIR = """!INTERFILE :=
name of data file := scan.s ; beside the header
imagedata byte order := {order}
applied corrections := {{None}}
!number format := float
!number of bytes per pixel := 4
matrix axis label [4] := segment
matrix axis label [{v}] := view
!matrix size [{v}] := {views}
matrix axis label [{a}] := axial coordinate
!matrix size [{a}] := {{ {planes} }}
matrix axis label [1] := tangential coordinate
!matrix size [1] := {bins}
minimum ring difference per segment := {{ {lows} }}
maximum ring difference per segment := {{ {highs} }}
Number of detectors per ring := {detectors}
Inner ring diameter (cm) := 20
Average depth of interaction (cm) := 1
Distance between rings (cm) := 0.4
"""
SIEMENS = """!INTERFILE:=
%SMS-MI version number:=3.4
!originating system:=2008
!name of data file:=D:\\export\\scan.s
%compression:=off
isotope gamma halflife (sec):=6586.2
image data byte order:=LITTLEENDIAN
number format:=signed integer
!number of bytes per pixel:=2
matrix axis label [1]:=bin
matrix axis label [2]:=projection
matrix axis label [3]:=plane
matrix size [1]:=8
matrix size [2]:=6
scale factor (mm/pixel) [1]:=2.0445
scale factor (mm/pixel) [3]:=2.03125
%axial compression:=3
%maximum ring difference:=4
%segment table:={9,5,5}
applied corrections:=
%number of TOF time bins:=1
number of scan data types:=2
scan data type description [1]:=prompts
scan data type description [2]:=randoms
data offset in bytes [1]:=0
data offset in bytes [2]:=1824
!image duration (sec):=1140
!image relative start time (sec):=60
"""


def slices(pairs, low, high):
    """By the sum of the two rings' numbers."""
    found = {}
    for a, b in np.ndindex(pairs.shape[:2]):
        if low <= a - b <= high:
            found[a + b] = found.get(a + b, 0) + pairs[a, b]
    return np.array([found[z] for z in sorted(found)])


def stir(folder, frames, segments, by_view=False, order="<", more=""):
    parts = [slices(pairs, *ends) for pairs in frames for ends in segments]
    stored = (part.swapaxes(0, 1) if by_view else part for part in parts)
    (folder / "scan.s").write_bytes(b"".join(p.astype(f"{order}f4").tobytes() for p in stored))
    lists = [map(len, parts[: len(segments)]), *zip(*segments, strict=True)]
    planes, lows, highs = (",".join(map(str, own)) for own in lists)
    views, bins = frames[0].shape[2:]
    known = {"planes": planes, "lows": lows, "highs": highs, "views": views, "bins": bins}
    known |= {"v": 2 + by_view, "a": 3 - by_view, "detectors": 2 * views}
    text = STIR.format(order="LITTLEENDIAN" if order == "<" else "BIGENDIAN", **known)
    (folder / "scan.hs").write_text(text + more)
    return folder / "scan.hs"


@pytest.mark.parametrize("segments", [SPAN_1, SPAN_3, sorted(SPAN_3)])
@pytest.mark.parametrize(("by_view", "order"), [(True, "<"), (False, ">")])
def test_segments_are_summed_midway_between_their_rings(tmp_path, segments, by_view, order):
    scan = invprob.read(stir(tmp_path, [PAIRS], segments, by_view, order))
    ends = np.min(segments), np.max(segments)
    np.testing.assert_array_equal(scan.data, slices(PAIRS, *ends))
    counted = slices(np.ones((RINGS, RINGS)), *ends)
    np.testing.assert_array_equal(scan.companions["ring_pairs"], counted)
    assert scan.pixel_size_um == pytest.approx({"Z": 2000, "X": 110_000 * np.pi / 12})


def test_frames_come_with_their_times_and_scales(tmp_path):
    more = "number of time frames := 2\nimage scaling factor[2] := 0.5\n" + "".join(
        f"image duration (sec)[{k}] := {10 * k}\nimage relative start time (sec)[{k}] := {k**5}\n"
        for k in (1, 2)
    )
    scan = invprob.read(stir(tmp_path, [PAIRS, 6 * PAIRS], [(0, 0)], more=more))
    assert (scan.axes, scan.pixel_size_um["Z"]) == ("TZYX", 4000)
    np.testing.assert_array_equal(scan.data[1], 3 * slices(PAIRS, 0, 0))
    result = invprob.tomography(scan, solver="fbp")
    assert (result.metadata["durations_s"], result.metadata["starts_s"]) == ([10, 20], [1, 32])


def test_siemens_has_prompts_and_randoms(tmp_path):
    stored = [slices(pairs, *ends) for pairs in (PAIRS, PAIRS // 4) for ends in SPAN_3]
    np.concatenate(stored).astype("<i2").tofile(tmp_path / "scan.s")
    (header := tmp_path / "scan.s.hdr").write_text(SIEMENS)
    scan = invprob.read(header)
    np.testing.assert_array_equal(scan.data, slices(PAIRS, -4, 4))
    np.testing.assert_array_equal(invprob.read(f"{header}:delayed"), slices(PAIRS // 4, -4, 4))
    assert scan.pixel_size_um == pytest.approx({"X": 2044.5, "Z": 2031.25})
    assert [scan.companions[key] for key in ("detectors", "starts")] == [504, 60]
    result = invprob.tomography(header, solver="mlem")
    assert {"decay"} <= {one["code"] for one in result.metadata["findings"]}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("!matrix size [5] := 27", "time-of-flight"),
        ("%number of TOF time bins:=13", "time-of-flight"),
        ("data format := CoincidenceList", "list-mode"),
        ("%compression:=on", "compressed"),
        ("number of time frames := 2000000000", "cut short"),
        ("!matrix size [1] := 4000000000", "cut short"),
        ("!matrix size [1] := nan", "where numbers belong"),
        ("name of data file := ../elsewhere.s", "elsewhere.s, which is missing"),
        ("minimum ring difference per segment := {0}", "ring differences"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(tmp_path, line, message):
    with pytest.raises(InputError, match=message):
        invprob.read(stir(tmp_path, [PAIRS], SPAN_3, more=line))


def test_a_scan_comes_out_as_stir_turns_it_and_in_millimetres(tmp_path):
    """STIR has s = x cos φ + y sin φ with y down the rows, and s = R sin(π t / N)."""
    body, views = pebbles(2), 40
    s = np.sin(np.pi * (np.arange(44) - 22) / 80) * 80 / np.pi
    fine = scanned(body, 90 / views - turn(2 * views), 400, radius=180) / 10
    both = np.array([np.interp(s, (np.arange(400) - 199.5) / 10, view) for view in fine])
    sinogram = np.where(np.arange(44) % 2, both[::2], both[1::2])  # Odd bins are half a view back.
    header = stir(tmp_path, [np.broadcast_to(sinogram, (2, 2, views, 44))], SPAN_1[:3])
    assert cli.main(["tomography", str(header), "-o", str(tmp_path / "pet.tif")]) == 0
    with tifffile.TiffFile(tmp_path / "pet.tif") as file:
        assert (file.imagej_metadata["unit"], file.imagej_metadata["spacing"]) == ("mm", 2)
    result, truth = invprob.read(tmp_path / "pet.tif"), drawn(body, 44, 18)
    assert result.pixel_size_um["X"] == pytest.approx(110_000 * np.pi / 80, rel=1e-4)
    assert np.linalg.norm(result.data - truth, axis=(1, 2)).max() < 0.12 * np.linalg.norm(truth)


def test_an_image_has_its_voxels(tmp_path):
    (values := np.arange(24, dtype=">f4").reshape(2, 3, 4)).tofile(tmp_path / "mu.v")
    sizes = "".join(
        f"matrix size [{k}] := {5 - k}\nscaling factor (mm/pixel) [{k}] := {k}\n" for k in (1, 2, 3)
    )
    start = "!INTERFILE :=\nname of data file := mu.v\nnumber format := float\n"
    (tmp_path / "mu.hv").write_text(f"{start}number of bytes per pixel := 4\n{sizes}")
    image = invprob.read(tmp_path / "mu.hv")
    np.testing.assert_array_equal(image.data, values)
    assert image.pixel_size_um == {"Z": 3000, "Y": 2000, "X": 1000}
