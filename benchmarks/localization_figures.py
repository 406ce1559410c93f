"""Figure 3 of Gazagnes et al., and pictures of the ISBI 2013 tubes. They are written to docs/."""

import sys
from itertools import product
from pathlib import Path

import numpy as np
from localization import FWHM, SMLM, recipe, tuned_cel0
from matplotlib.figure import Figure

import napari_invprob as invprob
from napari_invprob.io.figure import Curve, Plot, write_figure
from napari_invprob.localizations.resolution import ring_correlation
from napari_invprob.metrics.matching import match
from napari_invprob.samples.catalogue import SAMPLES

DOCS = Path(__file__).resolve().parents[1] / "docs"
DENSITIES, LABELS = (1, 2.5, 5, 7.5, 10), ("default", "CEL0", "CEL0, tuned")


def figure_3():
    """The paper's 20 frames of 128² inform the calibration; four of them are scored."""
    scores = {}
    for snr, density in product((10, 20), DENSITIES):
        case = SAMPLES["molecules"].simulation.replace(snr=snr, density=density)
        movie, truth = case.record()
        ours = invprob.run(recipe(fwhm=case.fwhm, frames="1-4"), movie)
        results = (ours, *tuned_cel0(movie, truth, case.fwhm, "1-4"))
        scores[snr, density] = [match(found, truth, 100).jaccard for found in results]
        print(snr, density, np.round(scores[snr, density], 1), flush=True)
    plots = []
    for snr in (10, 20):
        curves = [
            Curve(label, [(d, scores[snr, d][k]) for d in DENSITIES])
            for k, label in enumerate(LABELS)
        ]
        plots.append(Plot("molecules per µm²", f"Jaccard at 100 nm, %, at {snr} dB", curves))
    write_figure(DOCS / "localization-density.png", plots)


def pictures():
    movie = invprob.read(SMLM / "isbi2013_tubes.tif")
    images = {"mean of the frames": np.kron(movie.data.mean(axis=0), np.ones((4, 4)))}
    for label, method in zip(LABELS, ("auto", "cel0"), strict=False):
        found = invprob.run(recipe(method, FWHM, pixel_size=100), movie)
        print(label, len(found), ring_correlation(found), found.metadata["estimates"])
        images[label] = invprob.Processing(style="histogram", render_pixel=25).render(found).data
    figure = Figure(figsize=(12, 8.2), layout="constrained")
    for (top, bottom), (label, image) in zip(figure.subplots(2, 3).T, images.items(), strict=True):
        for axes, part in ((top, image), (bottom, image[88:168, 88:168])):
            axes.imshow(part, "inferno", vmax=np.quantile(part, 0.997), interpolation="nearest")
            axes.set_axis_off()
        top.set_title(label)
    figure.savefig(DOCS / "localization-tubes.png", dpi=85)


for part in sys.argv[1:] or ("figure_3", "pictures"):
    {"figure_3": figure_3, "pictures": pictures}[part]()
