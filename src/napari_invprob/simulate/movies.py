"""A movie of single molecules as a microscope gives it. It shares no model with the fit."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy import ndimage

from napari_invprob.compute import require_memory
from napari_invprob.errors import InputError
from napari_invprob.points import FRAME, INTENSITY, Points, X, Y, Z
from napari_invprob.settings import Length, Settings, setting
from napari_invprob.simulate import phantoms
from napari_invprob.simulate.dipole import Emission, free_dipole
from napari_invprob.simulate.molecules import on_filaments
from napari_invprob.stack import Stack

_BORDER = 400.0  # nm without molecules.
_RING, _RINGS_APART = 100.0, 1200.0  # nm
_FIDUCIAL = 10  # Times a molecule's brightness.
_OFFSET = 100.0  # ADU
_EM_GAIN, _EM_READ = 25.0, 12.0  # ADU for a photon; ADU.
_CMOS_GAIN, _CMOS_READ = 2.1, 2.4


class MoleculeMovie(Settings):
    """Dipoles in and out of focus, which stay on for several frames, over a fading background.

    >>> movie, truth = MoleculeMovie(frames=5, size=32, density=1).record()
    >>> movie.shape, "z [nm]" in truth.columns
    ((5, 32, 32), True)
    """

    structure: Literal["filaments", "uniform", "rings"] = setting(
        "uniform",
        "Structure",
        "Where the molecules lie: on tubes, anywhere, or on rings of 100 nm.",
    )
    density: float = setting(0.1, "Density", "Molecules in a frame.", unit="µm⁻²", gt=0, le=1000)
    frames: int = setting(200, "Frames", "The length of the movie.", ge=1)
    size: int = setting(64, "Size", "The side of a frame.", unit="pixels", ge=8, le=8192)
    pixel_size: Length = setting(100.0, "Pixel size", "Size of a pixel in the sample.", unit="nm")
    photons: float = setting(
        3000.0, "Photons", "The median from one molecule in one frame.", gt=0, le=1e9
    )
    spread: float = setting(
        0.4, "Spread", "The deviation of the logarithm of the photons.", ge=0, le=1
    )
    on_time: float = setting(2.0, "On time", "How long a molecule shines.", unit="frames", ge=1)
    motion: float = setting(
        0.0,
        "Motion",
        "The RMS step of a molecule in a sixth of an exposure.",
        unit="nm",
        ge=0,
        le=1000,
    )
    defocus: float = setting(
        300.0, "Defocus", "How far molecules lie from the focus.", unit="nm", ge=0, le=2000
    )
    astigmatism: float = setting(
        0.0,
        "Astigmatism",
        "The RMS wavefront error of a cylindrical lens; 60 suits 3-D.",
        unit="nm",
        ge=-300,
        le=300,
    )
    aberration: float = setting(
        15.0,
        "Aberration",
        "The RMS wavefront error of coma, and of spherical aberration.",
        unit="nm",
        ge=0,
        le=200,
    )
    backdrop: Literal["flat", "cell", "disc", "haze"] = setting(
        "flat",
        "Backdrop",
        "What lies behind the molecules: nothing, a cell, a bright disc, or molecules that blink"
        " far out of focus.",
    )
    background: float = setting(
        30.0, "Background", "Even light in each pixel.", unit="photons", ge=0, le=1e9
    )
    backdrop_photons: float = setting(
        200.0,
        "Backdrop's light",
        "The light in the backdrop's bright parts.",
        unit="photons",
        advanced=True,
        ge=0,
    )
    fading: float = setting(
        0.5, "Fading", "The share of the backdrop that bleaches.", advanced=True, ge=0, lt=1
    )
    fiducials: int = setting(0, "Fiducials", "Beads that shine in all frames.", ge=0, le=1000)
    camera: Literal["scmos", "emccd"] = setting(
        "scmos", "Camera", "An sCMOS camera, whose pixels each have their own noise, or an EMCCD."
    )
    numerical_aperture: float = setting(
        1.4, "NA", "The numerical aperture of the objective.", advanced=True, ge=0.3, le=1.49
    )
    emission: Length = setting(
        670.0, "Emission", "The wavelength of the emission.", unit="nm", advanced=True
    )
    seed: int = setting(0, "Seed", "The same seed gives the same movie.", ge=0)

    def record(
        self, name: str = "molecules", psf: Emission | None = None, cell: np.ndarray | None = None
    ) -> tuple[Stack, Points]:
        """The movie and its truth. A measured `psf`, or the image of a real `cell` of the movie's
        size, takes the place of the simulated one."""
        require_memory(8.0 * self.frames * self.size**2, "The movie", "Use fewer frames.")
        rng, side = np.random.default_rng(self.seed), self.size * self.pixel_size - 2 * _BORDER
        if side <= 0:
            raise InputError(f"A frame must be over {2 * _BORDER:g} nm wide. Raise its size.")
        psf, place = psf or self.psf(self.defocus), self._placer(side, rng)
        backdrop, maps = self._backdrop(cell, rng), self.camera_maps()
        beads = np.zeros((self.fiducials, 4))
        beads[:, 1:3] = _BORDER + rng.uniform(0, side, (self.fiducials, 2))
        beads[:, 3] = _FIDUCIAL * self.photons
        data, rows = np.empty((self.frames, self.size, self.size), np.uint16), []
        lit, expected = np.zeros((0, 3)), self.density * (side / 1000) ** 2
        for frame in range(self.frames):
            new = place(rng.poisson(expected / (self.on_time if frame else 1)))
            lit = np.concatenate([lit[rng.random(len(lit)) > 1 / self.on_time], new])
            photons = self.photons * rng.lognormal(0, self.spread, len(lit))
            molecules = np.concatenate([np.column_stack([lit, photons]), beads])
            light = self.background + backdrop(frame / max(self.frames - 1, 1))
            for k, (z, y, x, own) in enumerate(molecules):
                walk = self._walk(rng) if k < len(lit) else np.zeros((1, 2))
                for down, across in walk:
                    psf.add(light, z, y + down, x + across, own / len(walk))
            data[frame] = self._read_out(light, maps, rng)
            rows.append(np.column_stack([np.full(len(molecules), frame + 1), molecules]))
        frames, z, y, x, photons = np.concatenate(rows).T
        columns = {FRAME: frames, X: x, Y: y, Z: z, INTENSITY: photons}
        movie = Stack(data, "TYX", dict.fromkeys("YX", self.pixel_size / 1000), name=name)
        shape = (self.frames, self.size, self.size)
        return movie, Points(columns, self.pixel_size, shape, name=f"{name} truth")

    def beads(self, step: float = 40.0, reach: float = 800.0, psf: Emission | None = None) -> Stack:
        """A stack of four beads, whose focus moves into the sample by `step` nm from plane to
        plane, from `reach` before the beads to `reach` beyond them."""
        rng, psf = np.random.default_rng([self.seed, 2]), psf or self.psf(reach)
        cell = int(2600 / self.pixel_size)
        places = (np.indices((2, 2)).reshape(2, -1).T + 0.75) * cell + rng.random((4, 2))
        scene = self.replace(size=int(2.5 * cell))
        maps, planes = scene.camera_maps(), []
        for focus in step * np.arange(-round(reach / step), round(reach / step) + 1):
            light = np.full((scene.size, scene.size), 10.0)
            for y, x in self.pixel_size * places:
                psf.add(light, -focus, y, x, 15_000.0)
            planes.append(scene._read_out(light, maps, rng))
        sizes = {"Z": step / 1000, **dict.fromkeys("YX", self.pixel_size / 1000)}
        return Stack(np.array(planes), "ZYX", sizes, name="beads")

    def psf(self, depth: float) -> Emission:
        """The image of a molecule up to `depth` nm from the focus."""
        optics = (self.numerical_aperture, self.emission, self.pixel_size, depth)
        return free_dipole(*optics, self.astigmatism, self.aberration, self.aberration)

    def camera_maps(self) -> np.ndarray:
        """The offset, the variance in the dark and the gain of each pixel, in ADU."""
        shape, rng = (self.size, self.size), np.random.default_rng([self.seed, 1])
        if self.camera == "emccd":
            return np.multiply.outer([_OFFSET, _EM_READ**2, _EM_GAIN], np.ones(shape))
        offset = rng.normal(_OFFSET, 0.4, shape) + rng.normal(0, 0.3, self.size)
        noisy = np.where(rng.random(shape) < 0.03, rng.lognormal(2, 1.1, shape), 0)
        variance = _CMOS_READ**2 * (rng.lognormal(0, 0.15, shape) + noisy)
        return np.array([offset, variance, rng.normal(_CMOS_GAIN, 0.03, shape)])

    def _walk(self, rng: np.random.Generator) -> np.ndarray:
        """The places of a molecule during one exposure, around their mean."""
        if not self.motion:
            return np.zeros((1, 2))
        walk = np.cumsum(rng.normal(0, self.motion, (6, 2)), axis=0)
        return walk - walk.mean(axis=0)

    def _read_out(
        self, light: np.ndarray, maps: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        electrons = rng.poisson(light).astype(float)
        if self.camera == "emccd":
            electrons = rng.gamma(electrons)
        signal = maps[2] * electrons + rng.normal(maps[0], np.sqrt(maps[1]))
        return np.clip(signal.round(), 0, 65535).astype(np.uint16)

    def _placer(self, side: float, rng: np.random.Generator) -> Callable[[int], np.ndarray]:
        """A function that gives the z, y and x of so many new molecules."""
        tubes = on_filaments(side, rng)
        across = max(int(side / _RINGS_APART), 1)
        centres = (np.indices((across, across)).reshape(2, -1).T + 0.5) * side / across
        centres += rng.uniform(-100, 100, centres.shape)

        def place(count: int) -> np.ndarray:
            if self.structure == "uniform":
                places, depths = rng.uniform(0, side, (count, 2)), rng.uniform(-1, 1, count)
                return np.column_stack([self.defocus * depths, _BORDER + places])
            if self.structure == "rings":
                turn = rng.uniform(0, 2 * np.pi, (count, 1)) + np.array([0, np.pi / 2])
                places = rng.choice(centres, count) + _RING / 2 * np.sin(turn)
            else:
                places = tubes(count)
            depths = np.sin(places @ [4.0, 5.0] / side)  # A structure lies on a wavy sheet.
            return np.column_stack([self.defocus * depths, _BORDER + places])

        return place

    def _backdrop(
        self, cell: np.ndarray | None, rng: np.random.Generator
    ) -> Callable[[float], np.ndarray]:
        """A function of the share of the movie that has passed. The middle fades fastest."""
        shape = (self.size, self.size)
        radius = np.hypot(*(np.indices(shape) / self.size - 0.5))
        still = np.zeros(shape)
        if cell is not None or self.backdrop == "cell":
            if cell is None:
                cell = ndimage.gaussian_filter(
                    phantoms.cell(shape, self.seed), 300 / self.pixel_size
                )
            still = cell / np.quantile(cell, 0.99)
        elif self.backdrop == "disc":
            still = ndimage.gaussian_filter(1.0 * (radius < 0.3), 150 / self.pixel_size)

        def light(time: float) -> np.ndarray:
            image = still
            if self.backdrop == "haze":
                blobs = rng.poisson(0.5 * (self.pixel_size / 1000) ** 2, shape).astype(float)
                image = ndimage.gaussian_filter(blobs, 700 / self.pixel_size)
                image *= 1.2 * (1000 / self.pixel_size) ** 2
            return (
                self.backdrop_photons * image * (1 - self.fading) ** (time * np.exp(-(radius**2)))
            )

        return light
