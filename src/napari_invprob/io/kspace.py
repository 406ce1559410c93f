"""What the files of MRI share: ISMRMRD's XML header, and an oversampled readout."""

from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import scipy.fft

from napari_invprob.errors import InputError


class Encoding(NamedTuple):
    """How k-space was sampled. Triples are for the readout and the two phase encodings."""

    matrix: tuple[int, ...]
    voxel_um: tuple[float, ...]
    """The size of a voxel, or 0 if it is unknown."""
    centre: tuple[int, ...]
    """The number of the central line."""
    readout: int
    """How many of the readout's pixels are within the field of view."""
    trajectory: str
    calibration: str

    @classmethod
    def parse(cls, xml: bytes | str) -> Encoding:
        root = ElementTree.fromstring(xml.strip(b"\0") if isinstance(xml, bytes) else xml)

        def text(path: str) -> str:
            return root.findtext("/".join("{*}" + tag for tag in f"encoding/{path}".split("/")), "")

        def triple(path: str) -> list[float]:
            return [float(text(f"{path}/{axis}") or 0) for axis in "xyz"]

        matrix = tuple(max(int(n), 1) for n in triple("encodedSpace/matrixSize"))
        field, shown = (triple(f"{space}Space/fieldOfView_mm") for space in ("encoded", "recon"))
        centre = tuple(
            int(text(f"encodingLimits/kspace_encoding_step_{k}/center") or n // 2)
            for k, n in enumerate(matrix)
        )
        share = shown[0] / field[0] if 0 < shown[0] < field[0] else 1.0
        return cls(
            matrix,
            tuple(1000 * mm / n for mm, n in zip(field, matrix, strict=True)),
            centre,
            round(matrix[0] * share),
            text("trajectory").strip() or "cartesian",
            text("parallelImaging/calibrationMode").strip(),
        )

    def require_cartesian(self, name: object) -> None:
        if self.trajectory != "cartesian":
            raise not_cartesian(name, self.trajectory[:20])


def not_cartesian(name: object, kind: str) -> InputError:
    return InputError(
        f"{name} holds {kind} k-space, whose samples do not lie on a Cartesian grid. Only"
        " Cartesian k-space can be reconstructed: put the samples on a grid first."
    )


def cropped(kspace: np.ndarray, axis: int, pixels: int) -> np.ndarray:
    """The k-space of the central `pixels` along an axis. Unmeasured samples stay zero."""
    n = kspace.shape[axis]
    if pixels >= n:
        return kspace
    lines = np.moveaxis(kspace, axis, -1)
    image = np.fft.fftshift(scipy.fft.ifft(np.fft.ifftshift(lines, -1), norm="ortho"), -1)
    image = image[..., n // 2 - pixels // 2 :][..., :pixels]
    short = np.fft.fftshift(scipy.fft.fft(np.fft.ifftshift(image, -1), norm="ortho"), -1)
    nearest = n // 2 + np.round((np.arange(pixels) - pixels // 2) * n / pixels).astype(int)
    return np.moveaxis(short * (lines[..., nearest.clip(0, n - 1)] != 0), -1, axis)
