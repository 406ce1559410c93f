"""Diffraction tomography beside ODTbrain: `python diffraction.py`. It also draws the picture."""

import time
import warnings
from pathlib import Path

import numpy as np
import odtbrain
from common import DATA
from matplotlib.figure import Figure

import napari_invprob as invprob
from napari_invprob.simulate import cylinder

PIXEL, WAVELENGTH, MEDIUM = 139, 647, 1.335


def both(field, angles, distance, middle):
    job = {"name": "odt", "angles": np.degrees(angles), "wavelength": WAVELENGTH}
    recipe = invprob.Recipe(job=job | {"distance": distance * PIXEL}, pixel_size=PIXEL)

    def peer():
        optics = WAVELENGTH / PIXEL, MEDIUM
        f = odtbrain.backpropagate_2d(odtbrain.sinogram_as_rytov(field), angles, *optics, distance)
        return odtbrain.odt_to_ri(f, *optics).real - MEDIUM

    images = {}
    for name, method in {
        "default": lambda: invprob.run(recipe, field, threads=1).data,
        "ODTbrain": peer,
    }.items():
        started = time.process_time()
        images[name] = image = method()
        took, part = time.process_time() - started, image[middle]
        print(f"  {name}: step {np.median(part):.4f} ± {part.std():.4f} in {took:.1f} s")
    return images


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("A cylinder with a step of 0.04")
    turns, k = np.arange(0, 360, 6), 2 * np.pi * MEDIUM * PIXEL / WAVELENGTH
    cell = {"radius": 36, "index": 1 + 0.04 / MEDIUM, "offset": 6, "distance": 45}
    exact = cylinder.fields(turns, 112, wave_number=k, **cell)
    exact += np.random.default_rng(0).normal(0, 0.02, (*exact.shape, 2)) @ [1, 1j]
    both(exact, np.deg2rad(turns), 45, np.s_[41:71, 41:71])
    print("HL60")
    stored = np.load(DATA.parent / "modalities/hl60_slice.npz")
    images = both(stored["u"], stored["angles"], 0, np.s_[50:90, 50:90])
    figure = Figure(figsize=(9.5, 3.1), layout="constrained")
    first, *others = figure.subplots(1, 3)
    figure.colorbar(first.imshow(stored["phase"], "twilight_shifted", vmin=-3, vmax=3))
    first.set(title="phase of each view, in rad", xticks=[], yticks=[])
    for axes, (name, image) in zip(others, images.items(), strict=True):
        shown = axes.imshow(image, "magma", vmin=0, vmax=0.027)
        axes.set(title=name, xticks=[], yticks=[])
    figure.colorbar(shown, label="index over the medium's")
    figure.savefig(Path(__file__).parents[1] / "docs/diffraction.png", dpi=90)
