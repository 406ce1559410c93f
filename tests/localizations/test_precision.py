import numpy as np
import pytest
from helpers import blinking_table, drifted

from napari_invprob import InputError, Processing
from napari_invprob.localizations.precision import nena


@pytest.mark.parametrize(
    ("structure", "count", "frames", "sigma"),
    [("anywhere", 3000, 1000, 2.5), ("tubes", 3000, 1000, 12), ("tubes", 8000, 200, 30)],
    ids=["sparse", "structured", "crowded"],
)
def test_the_precision_is_the_scatter_that_was_added(structure, count, frames, sigma):
    points = drifted(blinking_table(count, 0, structure, frames, (sigma, sigma, 2.5 * sigma)))
    found = nena(points)
    assert found.lateral_nm == pytest.approx(sigma, rel=0.05)
    assert found.axial_nm == pytest.approx(2.5 * sigma, rel=0.07)
    assert found.pairs == pytest.approx(len(points) - count, rel=0.07)
    assert np.corrcoef(found.counts, found.expected)[0, 1] > 0.95


def test_channels_do_not_pair_and_a_flat_table_has_no_axial_precision():
    one = blinking_table(2000, noise=(8, 8, 0))
    columns = {name: np.tile(one[name], 2) for name in ("frame", "y [nm]", "x [nm]")}
    columns["channel"] = np.repeat([1, 2], len(one))
    columns["x [nm]"] = columns["x [nm]"] + 25 * columns["channel"]
    found = nena(one.replace(columns=columns))
    assert (found.lateral_nm, found.axial_nm) == (pytest.approx(8, rel=0.05), None)


def test_molecules_that_do_not_stay_on_give_no_precision():
    with pytest.raises(InputError, match="before merging"):
        nena(Processing(merge_radius=90, merge_radius_z=300).apply(blinking_table(2000)))
    with pytest.raises(InputError, match="4 frames"):
        nena(blinking_table(50, frames=2))
