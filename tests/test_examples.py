"""The scripts of figures 3 and 4 of Soubies et al., and their variants, one line apart."""

import re
from pathlib import Path

import numpy as np
import pytest
from helpers import gaussian, observed, scene, snr

EXAMPLES = Path(__file__).resolve().parents[1] / "docs" / "examples"
HESSIAN = "R = costs.SchattenNorm() @ operators.Hessian(psf.shape, axes=(1, 2))"
GOODS = "R = costs.GoodsRoughness(operators.Gradient(psf.shape, axes=(1, 2)), 50.0)"


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        (name, [*regularizer, *solver])
        for name, other, method in (("figure3", HESSIAN, "PrimalDual"), ("figure4", GOODS, "FISTA"))
        for regularizer in ([], [other])
        for solver in ([], [f"solver = solvers.{method}()"])
    ],
)
def test_each_variant_sharpens_the_image(name, lines, tmp_path, monkeypatch):
    script, truth = (
        (EXAMPLES / f"{name}.py").read_text("utf-8"),
        np.stack([scene((40, 40), k) for k in range(3)]),
    )
    assert len(script.splitlines()) < 15
    for line in lines:
        script, count = re.subn(rf"(?m)^{line.split()[0]} = .*", line, script)
        assert count == 1
    monkeypatch.chdir(tmp_path)
    np.save("psf.npy", np.stack([gaussian((52, 52))] * 3).astype("f4"))
    np.save("data.npy", observed(truth))
    exec(script, names := {})
    assert snr(names["f"], truth) > snr(names["g"], truth) + 2
