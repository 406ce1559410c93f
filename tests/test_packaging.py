import os
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).resolve().parents[1]
CHECK = """
import sys, npe2, napari_invprob
assert "qtpy" not in sys.modules and "napari" not in sys.modules
manifest = npe2.PluginManifest.from_distribution("napari-invprob")
for path in (napari_invprob.__file__, str(manifest._source_file)):
    assert path.startswith(sys.argv[1]), path
manifest.validate_imports()
"""


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_it_installs_and_runs_outside_the_checkout(tmp_path, route):
    if route == "git" and not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    pip = [sys.executable, "-m", "pip", "--quiet"]
    alone, source = ["--no-deps", "--no-build-isolation"], f"git+{ROOT.as_uri()}"
    if route == "wheel":
        subprocess.run([*pip, "wheel", *alone, "-w", tmp_path, ROOT], check=True)
        (source,) = tmp_path.glob("*.whl")
    site = tmp_path / "site"
    subprocess.run([*pip, "install", *alone, "--target", site, source], check=True)
    there = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}, "check": True}
    subprocess.run([sys.executable, "-c", CHECK, site], **there)
    subprocess.run([sys.executable, "-m", "napari_invprob", "simulate", "cell", "-o", "."], **there)
    assert (tmp_path / "data.tif").exists()
    assert len(list(site.glob("napari_invprob/learned/*.safetensors"))) == 2


def test_no_sample_has_the_name_of_a_command():
    """napari makes a command of each sample's key, and does not start if that is taken."""
    plugin = yaml.safe_load((Path(__file__).parents[1] / "napari.yaml").read_text("utf-8"))
    offers = plugin["contributions"]
    samples = {f"{plugin['name']}.{sample['key']}" for sample in offers["sample_data"]}
    assert not samples & {command["id"] for command in offers["commands"]}
