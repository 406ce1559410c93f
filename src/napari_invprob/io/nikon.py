"""Nikon's ND2 files, through nd2. Each stage position is a series."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_invprob.io import facts
from napari_invprob.io.facts import Channel, Facts
from napari_invprob.io.files import optional
from napari_invprob.io.series import (
    Held,
    chosen,
    numbers,
    piecewise,
    positions,
    recorded,
    require_listable,
    require_planes,
)
from napari_invprob.microscope import airy_units
from napari_invprob.stack import AXES, Stack


def series(path: Path) -> list[str]:
    with optional("nd2", path).ND2File(path) as file:
        return numbers(_positions(file, path))


def _positions(file: Any, path: Path) -> list[dict[str, int]]:
    return positions({axis: n for axis, n in file.sizes.items() if axis not in AXES}, path)


def read(path: Path, name: str = "") -> Stack:
    held = Held(optional("nd2", path).ND2File(path))
    file = held.file
    position = chosen(path, name, _positions(file, path))
    sizes = {axis: n for axis, n in file.sizes.items() if axis in AXES}
    require_planes(sizes, path)
    loops = {axis: n for axis, n in file.sizes.items() if axis not in "CYXS"}
    require_listable(math.prod(loops.values()), path)
    frames = np.arange(math.prod(loops.values())).reshape([*loops.values()])
    frames = np.asarray(frames[tuple(position.get(axis, slice(None)) for axis in loops)])
    along = "".join(axis for axis in loops if axis not in position)
    sizes |= recorded(frames < file.attributes.sequenceCount, along, path)

    def plane(where: dict[str, int], box: tuple[slice, ...]) -> np.ndarray:
        frame = held.file.read_frame(frames[tuple(where[axis] for axis in along)])
        return (frame[where["C"]] if "C" in where else frame)[box]

    data, axes = piecewise(plane, sizes, "YXS" if "S" in sizes else "YX", file.dtype, path)
    found = Facts()
    with facts.leniently(path):
        _describe(file, int(frames.flat[0]), found)
    return found.stack(data, axes, path)


def _describe(file: Any, frame: int, found: Facts) -> None:
    """A step of 1 is what nd2 gives where it knows none, until the channels tell better."""
    found.sizes = {a: step for a, step in zip("XYZ", file.voxel_size(), strict=True) if step != 1}
    channels = file.metadata.channels
    volume = channels[0].volume
    steps = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
    found.sizes = {axis: abs(step) for axis, step, known in steps if known}
    if "time" in volume.axesInterpretation:  # A kymograph.
        found.sizes.pop("Y", None)
    for loop in (loop for loop in file.experiment if "TimeLoop" in loop.type):
        timing, *later = getattr(loop.parameters, "periods", [loop.parameters])
        if not later:
            found.interval = facts.positive(timing.periodMs or timing.periodDiff.avg, 1e-3)
    dyed = any(own.channel.emissionLambdaNm for own in channels)
    found.channels = [_channel(own, dyed) for own in channels]
    if not file.is_legacy:
        stage = file.frame_metadata(frame).channels[0].position.stagePositionUm
        # The matrix leads from the camera's axes to the stage's. Old files have zeros for it.
        camera = np.reshape(volume.cameraTransformationMatrix, (2, 2))
        camera = camera if abs(np.linalg.det(camera)) > 1e-6 else np.eye(2)
        x, y = np.linalg.solve(camera, [stage.x, stage.y])
        found.position = {"X": x, "Y": y, "Z": stage.z}


def _channel(own: Any, others_are_dyed: bool) -> Channel:
    """NIS-Elements flags bright field as fluorescence, but gives it no wavelengths and shows it in
    grey. A dye that it does not know has no wavelengths either."""
    channel, microscope = own.channel, own.microscope
    bare = others_are_dyed and not (channel.emissionLambdaNm or channel.excitationLambdaNm)
    lamp = bare and len(set(channel.color[:3])) == 1 and not facts.names_a_dye(channel.name)
    optics = facts.optics(
        lens=microscope.objectiveName,
        na=microscope.objectiveNumericalAperture,
        immersion_index=microscope.immersionRefractiveIndex,
        modality=["transmitted"] if lamp else microscope.modalityFlags,
        emission=channel.emissionLambdaNm,
        excitation=channel.excitationLambdaNm,
        pinhole_um=microscope.pinholeDiameterUm,
    )
    if optics.modality in ("spinning-disk", "confocal"):
        # A scanner's zoom narrows its sweep, and leaves the image of the pinhole as it is.
        zoom = (optics.modality != "confocal" and facts.positive(microscope.zoomMagnification)) or 1
        magnification = facts.positive(microscope.objectiveMagnification, zoom)
        optics = replace(optics, pinhole_au=airy_units(optics, magnification))
    return Channel(channel.name, facts.colour(channel.color), optics)
