"""The optics that Fiji and Micro-Manager leave in a TIFF; files that are deconvolved already."""

import numpy as np
import pytest
import tifffile

import napari_invprob as invprob
from napari_invprob.engine.plan import Plan
from napari_invprob.io.fiji_info import objective_in
from napari_invprob.microscope import Optics

ZEISS = """ SizeC = 2
Experiment|AcquisitionBlock|TrackSetup|CondensorAperture #1 = 0.55
Information|Image|Channel|AcquisitionMode #1 = LaserScanningConfocalMicroscopy
Information|Image|Channel|AcquisitionMode #2 = LaserScanningConfocalMicroscopy
Information|Image|Channel|EmissionWavelength #2 = 610
Information|Image|Channel|EmissionWavelength #1 = 522.5
Information|Image|Channel|PinholeSizeAiry #1 = 1.2
Information|Image|Channel|PinholeSizeAiry #2 = 0.9
Information|Image|RefractiveIndex = 1.518
Information|Instrument|Objective|LensNA #1 = 1.4
"""
LEICA = """HardwareSetting|FilterSettingRecord|Numerical aperture (Obj.) #1 = 1.3
HardwareSetting|FilterSettingRecord|Objective #1 = HCX PL APO CS  63.0x1.30 GLYC
HardwareSetting|ScannerSettingRecord|dblPinholeAiry #1 = 1.2
"""


@pytest.fixture
def saved(tmp_path):
    def read(info, channels=1):
        data = np.random.default_rng(0).poisson(50, (channels, 16, 16)).astype("u2")
        metadata = {"axes": "CYX", "Info": info}
        tifffile.imwrite(tmp_path / "a.tif", data, imagej=True, metadata=metadata)
        return invprob.read(tmp_path / "a.tif")

    return read


def test_each_channel_gets_its_own_optics(saved):
    assert [one.summary() for one in saved(ZEISS, 2).optics] == [
        "confocal, NA 1.4, immersion index 1.518, emission 522 nm, pinhole 1.2 AU",
        "confocal, NA 1.4, immersion index 1.518, emission 610 nm, pinhole 0.9 AU",
    ]
    assert saved(LEICA).optics[0].summary() == "confocal, NA 1.3, glycerol, pinhole 1.2 AU"


def test_a_channel_that_was_split_off_gets_only_what_all_had(saved):
    assert saved(ZEISS).optics == (Optics(na=1.4, immersion_index=1.518, modality="confocal"),)


@pytest.mark.parametrize("text", ["My cells", "LensNA", "Objective|LensNA = high", "a #² = 1"])
def test_other_text_states_nothing(saved, text):
    assert not saved(text).optics


def test_micro_manager_names_its_objective():
    lens = objective_in({"TINosePiece-Label": "4-Plan Apo TIRF 60x NA 1.45 Oil"})
    assert (lens.na, lens.immersion, lens.modality) == (1.45, "oil", None)
    assert objective_in({"Objective-Label": "Nikon 10X S Fluor"}) == Optics()


def said(stack):
    recipe = invprob.Recipe(job={"name": "deconvolve", "psf": np.ones((3, 3))})
    return [f.cause for f in Plan(stack, recipe).findings if f.code == "already-deconvolved"]


def test_a_file_that_is_deconvolved_is_named_once_before_the_work(saved, tmp_path):
    airyscan = "Information|Processing|Airyscan|Channel|DeconvolutionType #1 = 3D"
    (cause,) = said(saved(f"{ZEISS}{airyscan}", 2))
    assert "Airyscan processing" in cause
    raw = saved(ZEISS)
    assert not said(raw)
    invprob.write(tmp_path / "sharp.tif", invprob.deconvolve(raw, np.ones((3, 3)), lam=1))
    (cause,) = said(invprob.read(tmp_path / "sharp.tif"))
    assert "napari-invprob" in cause
