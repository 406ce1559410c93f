"""A burnt-in scale bar is set aside, and the last planes of a deskewed stack are padding."""

import numpy as np
import pytest
from scipy import ndimage

from napari_invprob.screening import Defect, find


def cells(shape, seed):
    rng = np.random.default_rng(seed)
    light = ndimage.gaussian_filter(3000.0 * (rng.random(shape) < 0.01), 1.5, axes=(-2, -1))
    return 100.0 + rng.poisson(20 + light)


@pytest.mark.parametrize(("side", "seed"), [(64, 0), (128, 1), (300, 2)])
@pytest.mark.parametrize("value", [255, 4095])
def test_a_scale_bar_and_its_label_are_set_aside(value, side, seed):
    image, drawn = cells((side, side), seed), np.zeros((side, side), bool)
    drawn[-20:-17, -40:-10] = drawn[-13:-5, -30] = drawn[-13:-5, -24:-22] = True
    flags = find(np.where(drawn, value, image), 1.5)
    assert (flags[drawn] == Defect.SEAM).all()
    assert np.count_nonzero(flags) < 3 * drawn.sum()


def test_a_straight_filament_that_saturates_is_no_scale_bar():
    line = np.zeros((128, 128))
    line[60:62, 20:100] = 12000
    flags = find(np.minimum(cells(line.shape, 0) + ndimage.gaussian_filter(line, 1.5), 4095), 1.5)
    assert set(np.unique(flags)) == {0, Defect.SATURATED}


def test_planes_that_deskewing_left_empty_are_padding():
    stack = cells((12, 64, 64), 0)
    for z in range(6, 12):
        stack[z, :, : 16 * (z - 5)] = 0
    flags = find(stack, 1.5)
    assert (flags[9:] == Defect.PADDING).all()
