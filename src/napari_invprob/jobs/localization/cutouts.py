"""The images of the molecules that stand alone, from which the PSF is learnt and judged."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_invprob.jobs.localization import population
from napari_invprob.jobs.localization.fit import FrameFit
from napari_invprob.jobs.localization.group import FLUX, X, Y
from napari_invprob.jobs.localization.moves import draw
from napari_invprob.jobs.localization.rings import REACH

_MOST_PIXELS = 160_000


class Cutouts(NamedTuple):
    """The pixels around lone molecules, one row for each. Light is in counts."""

    y: np.ndarray
    """From the molecule, in pixels."""
    x: np.ndarray
    light: np.ndarray
    """The data, less the background and the other molecules."""
    fitted: np.ndarray
    weights: np.ndarray
    flux: np.ndarray

    def select(self, rows: np.ndarray) -> Cutouts:
        return Cutouts(*(part[rows] for part in self))


def cutouts(fits: Sequence[FrameFit], width: float, join: bool = False) -> Cutouts | None:
    """None if too few molecules stand alone. With `join`, emitters that touch are one molecule."""
    radius = math.ceil(REACH * width)
    most = max(_MOST_PIXELS // (2 * radius + 1) ** 2, 4 * population.FEWEST)
    clumps = [population.clumps(fit.molecules, 3.5 * width * join) for fit in fits]
    found = [spots for spots, _ in clumps]
    for apart in (4.0, 3.0):
        lone = [np.flatnonzero(population.neighbours(e, apart * width) == 0) for e in found]
        if sum(map(len, lone)) >= 5 * population.FEWEST:
            break
    fluxes = np.concatenate([e[rows, FLUX] for e, rows in zip(found, lone, strict=True)])
    if fluxes.size < population.FEWEST:
        return None
    faintest = np.quantile(fluxes, min(max(1 - most / fluxes.size, 0.1), 0.5))
    down, across = np.indices((2 * radius + 1,) * 2).reshape(2, -1) - radius
    disc = np.hypot(down, across) < REACH * width
    down, across, wanted = down[disc], across[disc], most
    parts = []
    for fit, (emitters, owners), chosen in zip(fits, clumps, lone, strict=True):
        field, members, places = fit.field, fit.molecules, emitters[chosen][:, [Y, X]]
        inside = ((places >= width) & (places < np.array(fit.seen.shape) - 1 - width)).all(axis=1)
        chosen = chosen[inside & (emitters[chosen, FLUX] >= faintest)]
        emitters = emitters[chosen]
        centres = np.round(emitters[:, [Y, X]]).astype(int)
        rows, columns = centres[:, :1] + down, centres[:, 1:] + across
        at = (rows.clip(0, fit.seen.shape[0] - 1), columns.clip(0, fit.seen.shape[1] - 1))
        own = np.zeros((len(emitters), 2 * radius + 1, 2 * radius + 1), np.float32)
        for square, centre, clump in zip(own, centres, chosen, strict=True):
            for member in members[owners == clump]:
                member[Y : X + 1] += radius - centre
                draw(square, field.spot, member, 1.0, field.pixels.squares[0])
        own, mean = own.reshape(len(own), disc.size)[:, disc], fit.mean[at]
        measured = (at[0] == rows) & (at[1] == columns) & ~field.saturated[at] & fit.seen[at]
        others = np.maximum(field.light[at] - own, 0)
        variance = np.maximum(mean, 1) / np.maximum(fit.weights[at], 1e-6) + (0.2 * others) ** 2
        if fit.frame.texture_variance is not None:
            variance += fit.frame.texture_variance[at]
        light = np.where(measured, field.data[at] - mean, 0) + own
        whole = (own * measured).sum(axis=1) > 0.85 * own.sum(axis=1)
        y, x = rows - emitters[:, [Y]], columns - emitters[:, [X]]
        made = Cutouts(y, x, light, own, measured / variance, emitters[:, FLUX])
        parts.append(made.select(whole))
        if (wanted := wanted - int(whole.sum())) <= 0:
            break
    joined = Cutouts(*(np.concatenate(part)[:most] for part in zip(*parts, strict=True)))
    return joined if len(joined.flux) >= population.FEWEST else None
