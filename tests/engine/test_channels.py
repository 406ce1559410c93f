"""Of several channels, a finding names the one that it concerns."""

import numpy as np
import pytest
from helpers import observed, recipe, scene

import napari_invprob as invprob

pytestmark = pytest.mark.filterwarnings("ignore::napari_invprob.InvprobWarning")

BELOW_ZERO = observed(scene()) - 100


def findings(*channels, code, **settings):
    stack = invprob.Stack(
        np.stack(channels), "CYX", channel_names=("DAPI", "GFP", "Cy5")[: len(channels)]
    )
    found = invprob.run(recipe(**settings), stack).metadata["findings"]
    return [(one["channel"], one["cause"].split(":")[0]) for one in found if one["code"] == code]


def test_a_calibration_names_its_channel():
    found = findings(observed(scene()), BELOW_ZERO, code="negative-background")
    assert found == [(1, "Channel 2 (GFP)")]


def test_each_channel_has_its_own_finding_of_a_kind():
    images = observed(scene()), observed(scene(seed=1))
    solver = {"name": "admm", "iterations": 2}
    found = findings(*images, code="not-converged", solver=solver)
    assert found == [(0, "Channel 1 (DAPI)"), (1, "Channel 2 (GFP)")]


def test_a_lone_channel_is_not_named():
    ((channel, cause),) = findings(BELOW_ZERO, code="negative-background")
    assert channel is None
    assert "Channel" not in cause
