"""Files in napari: what a drop opens, and what a layer knows after napari has worked on it."""

import h5py
import instruments
import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from napari.layers import Points
from napari.layers._layer_actions import _duplicate_layer, _split_stack
from napari.layers._source import layer_source
from napari.plugins import _initialize_plugins
from npe2 import PluginManager

import napari_invprob as invprob
from napari_invprob import Stack, cli, io
from napari_invprob.widgets import layers
from napari_invprob.widgets.reconstruct import ReconstructPanel

DATA = np.arange(2 * 3 * 2 * 8 * 9, dtype=np.uint16).reshape(1, 2, 3, 2, 8, 9)
SIZES = pytest.approx({"Z": 0.4, "Y": 0.1, "X": 0.1})


@pytest.fixture(scope="module", autouse=True)
def manifest():
    _initialize_plugins()


def test_a_drop_opens_every_position_side_by_side(tmp_path):
    instruments.nd2(tmp_path / "a.nd2", DATA, (460.0, 520.0))
    second, _, first, green = ViewerModel().open(tmp_path / "a.nd2", plugin=None)
    np.testing.assert_array_equal(green.data, DATA[0, 0, :, 1])
    stack = layers.stack_of(second)
    assert (stack.axes, stack.pixel_size_um, stack.optics[1].emission_nm) == ("ZCYX", SIZES, 520)
    assert (first.translate[-1], second.translate[-1], stack.path.name) == (0, 500, "a.nd2:2")


def test_every_format_can_be_dropped():
    for suffix in io.SUFFIXES:
        assert list(PluginManager.instance().iter_compatible_readers(f"a{suffix}")), suffix


def test_an_hdf5_file_opens_as_what_it_holds(tmp_path):
    with h5py.File(tmp_path / "scan.hdf5", "w") as file:
        file["data"] = DATA[0, 0, :, 0]
    table = invprob.Points({"frame": [1], "x [nm]": [150.0], "y [nm]": [250.0]}, 100)
    invprob.write(tmp_path / "locs.hdf5", table)
    viewer = ViewerModel()
    assert viewer.open(tmp_path / "scan.hdf5", plugin="napari-invprob")[0].data.shape == (3, 8, 9)
    assert "x [nm]" in viewer.open(tmp_path / "locs.hdf5", plugin="napari-invprob")[0].features


def test_one_channel_is_shown_in_its_colour():
    layer = layers.add_stack(ViewerModel(), Stack(np.eye(4), channel_colours=["#ff00ff"]))
    assert layer.colormap.colors[-1].tolist() == [1, 0, 1, 1]


def test_k_space_keeps_its_phase_also_in_a_copy_and_in_its_parts(tmp_path):
    np.save(tmp_path / "k.npy", values := DATA[0, 0, :, 0] * np.complex64(1 + 2j))
    viewer = ViewerModel()
    viewer.open(tmp_path / "k.npy", plugin="napari-invprob")
    _duplicate_layer(viewer.layers)
    np.testing.assert_array_equal(layers.stack_of(viewer.layers[1]).data, values)
    _split_stack(viewer.layers)
    np.testing.assert_array_equal(layers.stack_of(viewer.layers["k copy layer 2"]).data, values[2])
    viewer.layers[0].data = viewer.layers[0].data + 1
    assert not layers.stack_of(viewer.layers[0]).is_complex


def test_the_reader_of_molecules_also_opens_naparis_own_points(tmp_path):
    viewer, path = ViewerModel(), tmp_path / "Points.csv"
    viewer.add_points([[1, 2], [3, 4]]).save(path)
    assert viewer.open(path, plugin="napari-invprob")[0].data.tolist() == [[1, 2], [3, 4]]


def test_split_stack_keeps_the_calibration_and_each_channels_optics(tmp_path):
    instruments.nd2(tmp_path / "a.nd2", DATA[:, :1], (460.0, 520.0))
    stack, viewer = invprob.read(tmp_path / "a.nd2"), ViewerModel()
    layers.add_stack(viewer, stack.replace(data=stack.data.swapaxes(0, 1), axes="CZYX"))
    _split_stack(viewer.layers)
    viewer.layers[0].name = "renamed"
    unknown, second = map(layers.stack_of, viewer.layers)
    assert (second.axes, second.pixel_size_um, second.optics) == ("ZYX", SIZES, stack.optics[1:])
    assert (unknown.pixel_size_um, unknown.optics[0].na) == (SIZES, 1.4)
    assert unknown.optics[0].emission_nm is None


def test_a_duplicate_of_naparis_own_layer_knows_its_file(tmp_path):
    options = {"resolution": (10, 10), "metadata": {"axes": "TYX", "unit": "um"}}
    tifffile.imwrite(tmp_path / "a.tif", DATA[0, :, 0, 0], imagej=True, **options)
    viewer = ViewerModel()
    viewer.open(tmp_path / "a.tif", plugin="napari")
    _duplicate_layer(viewer.layers)
    stack = layers.stack_of(viewer.layers[1])
    assert (stack.axes, stack.pixel_size_um) == ("TYX", {"Y": 0.1, "X": 0.1})


@pytest.mark.parametrize(
    ("name", "data", "axes", "emissions"),
    [
        ("a", DATA[0, :1].swapaxes(1, 2), "TCZYX", [460, 520]),
        ("a", DATA[0, 0].swapaxes(0, 1), "CZYX", [460, 520]),
        ("0 :: a :: dye 1", DATA[0, 0, :, 1], "ZYX", [520]),
        ("green", DATA[0, :1, :, 1], "TZYX", [None]),
    ],
)
def test_a_layer_of_another_plugin_gets_the_optics_of_its_file(
    tmp_path, name, data, axes, emissions
):
    instruments.nd2(tmp_path / "a.nd2", DATA, (460.0, 520.0))
    with layer_source(path=str(tmp_path / "a.nd2"), reader_plugin="another"):
        stack = layers.stack_of(ViewerModel().add_image(data, name=name))
    assert (stack.axes, stack.pixel_size_um, stack.optics[0].na) == (axes, SIZES, 1.4)
    assert [own.emission_nm for own in stack.optics] == emissions


def test_a_scale_without_units_is_in_micrometres():
    viewer, volume = ViewerModel(), DATA[0, 0, :, 0]
    assert layers.stack_of(viewer.add_image(volume, scale=(0.4, 0.1, 0.1))).pixel_size_um == SIZES
    assert layers.stack_of(viewer.add_image(volume, scale=(3, 1, 1))).pixel_size_um == {}
    known = layers.add_stack(
        viewer, Stack(volume, "ZYX", {"Y": 2, "X": 2}), units=None, scale=(1, 5, 5)
    )
    assert layers.stack_of(known).pixel_size_um == {"Y": 2, "X": 2}


@pytest.mark.filterwarnings("ignore::napari_invprob.InvprobWarning")
@pytest.mark.parametrize(
    ("file", "job"), [("vendors/jim.lsm", "deconvolve"), ("sources/piscis_example.tif", "sources")]
)
def test_a_real_file_gives_one_result_by_every_route(qtbot, wait, shared, tmp_path, file, job):
    viewer, output = ViewerModel(), tmp_path / ("out.tif" if job == "deconvolve" else "out.csv")
    viewer.open(shared / file)
    qtbot.addWidget(panel := ReconstructPanel(viewer))
    panel.recipe = invprob.Recipe(job=job)
    panel.run()
    wait(panel)
    assert cli.main([job, str(shared / file), "-o", str(output)]) == 0
    ours = invprob.run(invprob.Recipe(job=job), shared / file)
    if job == "sources":
        (shown,) = (layer.data for layer in viewer.layers if isinstance(layer, Points))
        results, expected = (shown, invprob.read_points(output).positions), ours.positions
    else:
        (shown,) = (layer.data for layer in viewer.layers if layer.name.endswith("deconvolved"))
        results, expected = (shown, invprob.read(output).data), ours.data
    for result in results:
        np.testing.assert_allclose(result, expected, atol=1e-3 * expected.max())


def test_a_dropped_dicom_folder_is_one_series(tmp_path):
    tags = {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "ActualFrameDuration": 10_000}
    for t, z in np.ndindex(3, 2):
        place = {"ImagePositionPatient": [0, 0, 3 * z]}
        instruments.dicom(tmp_path / f"{t}{z}.dcm", DATA[0, 0, 0, 0], **tags, **place)
    stack = layers.stack_of(*ViewerModel().open(tmp_path, plugin="napari-invprob"))
    assert (stack.axes, stack.shape[:2], stack.pixel_size_um["Z"]) == ("TZYX", (3, 2), 3000)
    assert stack.companions["durations"].tolist() == [10, 10, 10]
