"""Files of several arrays, and lists of numbers."""

import numpy as np
import pytest
import scipy.io
from helpers import random

import napari_invprob as invprob
from napari_invprob import InputError, InvprobWarning
from napari_invprob.io.numbers import read_numbers

VALUES = random((2, 5, 6)) + 1j * random((2, 5, 6), 1)
MASK = random((5, 6)) > 0


def matlab_73(path, **arrays):
    with pytest.importorskip("h5py").File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            pairs = np.rec.fromarrays([values.T.real, values.T.imag], names="real,imag")
            file[name] = pairs if np.iscomplexobj(values) else values.T * 1
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npz", np.savez),
        ("a.mat", lambda path, **arrays: scipy.io.savemat(path, arrays)),
        ("b.mat", matlab_73),
    ],
)
def test_the_main_array_comes_with_its_mask(tmp_path, name, save):
    save(tmp_path / name, Mask=MASK, k=VALUES)
    stack = invprob.read(tmp_path / name)
    np.testing.assert_array_equal(stack.data, VALUES)
    np.testing.assert_array_equal(stack.companions["mask"], MASK)
    np.testing.assert_array_equal(invprob.read(f"{tmp_path / name}:Mask").data, MASK)
    with pytest.raises(InputError, match=r"no array.*'y'.*k \(2, 5, 6\)"):
        invprob.read(f"{tmp_path / name}:y")


def test_a_guess_between_arrays_is_stated_and_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "a.npz", a=VALUES, b=VALUES[0], c=np.array([{}] * 999))
    with pytest.warns(InvprobWarning, match="a is read"):
        invprob.read(tmp_path / "a.npz")
    np.save(tmp_path / "c.npy", np.array([[{}]]))
    with pytest.raises(InputError, match="pickled"):
        invprob.read(tmp_path / "c.npy")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("50\n62.5\n300\n", "utf-8"),
        ("50, 62.5, 300", "utf-16"),
        ("50,62.5,300\r\n", "utf-8-sig"),
        ("50;62,5;300", "utf-8"),
        ("50\t62,5\t300", "utf-8"),
        ("Durées du scan 2\n\n Duration [s] \n50\n\n62,5\n300\n", "cp1252"),
        ("frame,duration\n1,50\n2,62.5\n3,300\n,\n", "utf-8"),
        ('"Frame";"Start";"Length"\n1;0;50\n2;50;"62,5"\n3;112,5;3e2', "utf-8"),
    ],
)
@pytest.mark.filterwarnings("ignore::napari_invprob.InvprobWarning")
def test_a_list_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    (tmp_path / "d.csv").write_bytes(text.encode(encoding))
    assert read_numbers(tmp_path / "d.csv") == [50, 62.5, 300]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,50\n2,50\n", "one number or two"),
        ("1 2\n3 4", "several columns"),
        ("5\nten\n", "Line 2"),
        ("frame,duration\n1,n/a\n2,60\n", "Line 2"),
        ("frame,duration\n1,\n2,\n", "Line 2"),
        ("frame\n1\n2\n", "counts the rows"),
        ("", "no numbers"),
    ],
)
def test_an_unclear_list_is_refused(tmp_path, text, message):
    (tmp_path / "d.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_numbers(tmp_path / "d.txt")


@pytest.mark.parametrize("rest", ["50.5\n2;1,200", "50,5\n2;1.200", "50\n2;1,200"])
def test_a_mark_that_may_group_thousands_is_not_guessed(tmp_path, rest):
    (file := tmp_path / "d.csv").write_text(f"frame;duration\n1;{rest}\n")
    with pytest.raises(InputError, match=r"Line 3 .* thousands"):
        read_numbers(file)
    file.write_text("frame;duration\n1;0,500\n2;1,200\n")
    assert read_numbers(file) == [0.5, 1.2]
