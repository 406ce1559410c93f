"""Refines the phase and brightness of each frame, in turn with a rough reconstruction.

Correlation uses one direction at a time, and takes one band for the noise of another. That leaves
a few degrees of error where the steps are uneven. A reconstruction explains all bands at once. In
a small field it also refines the frequency, which the field's edges bias there.
"""

from collections.abc import Generator, Sequence

import numpy as np

from napari_invprob.costs import LeastSquares, MixedNorm21, NonNegative
from napari_invprob.estimation.noise import NoiseCurve
from napari_invprob.jobs.sim.estimation import even_steps, richest, shrunk
from napari_invprob.jobs.sim.imaging import StripedImaging
from napari_invprob.jobs.sim.stripes import Stripes
from napari_invprob.operators import Gradient
from napari_invprob.solvers import ADMM, Iterate

_SIDE = 128
_ROUNDS, _ITERATIONS = 6, 8
_OVERSHOOT = 1.6  # The image has taken up a part of each error, so a plain step falls short.


def refined(
    frames: np.ndarray, kernel: np.ndarray, stripes: Sequence[Stripes]
) -> Generator[None, None, list[Stripes]]:
    """`frames` is (direction, phase, Y, X), and `kernel` is the PSF on a grid of half pixels."""
    whole = max(frames.shape[2:]) <= _SIDE
    frames, corner = richest(frames, _SIDE)
    (directions, steps), frames = frames.shape[:2], frames.reshape(-1, *frames.shape[2:])
    frames = frames - min(float(frames.mean(axis=0).min()), 0)
    stripes = [own.seen_from(corner) for own in stripes]
    sigma = max(NoiseCurve([frames]).gaussian().read, 1e-4)
    first = StripedImaging(stripes, kernel, frames.shape[1:])
    prior = 0.1 * sigma * MixedNorm21() @ Gradient(first.in_shape) + NonNegative()
    last = Iterate(first.wide_field(frames))
    for _ in range(_ROUNDS):
        imaging = first.under(stripes)
        striped = frames - imaging.unstriped(frames)
        solver, objective = ADMM(iterations=_ITERATIONS), LeastSquares(striped) @ imaging + prior
        for last in solver.iterate(objective, last):  # noqa: B007, B020
            yield
        fit = imaging(last.x)
        ahead = first.under([_moved(own, 0.05, 0) for own in stripes])(last.x)
        slopes = np.stack([(ahead - fit) / 0.05, fit], axis=1).reshape(len(fit), 2, -1)
        slopes = slopes - slopes.mean(axis=2, keepdims=True, dtype=float)
        inverse = np.linalg.pinv(slopes @ slopes.transpose(0, 2, 1))
        changes = _OVERSHOOT * inverse @ (slopes @ (striped - fit).reshape(len(fit), -1, 1))
        changes = changes.reshape(directions, steps, 2)
        changes[..., 1] -= changes[..., 1].mean()
        stripes = [_moved(own, *change.T) for own, change in zip(stripes, changes, strict=True)]
        if whole:
            parts = (
                np.split(values, directions) for values in ((ahead - fit) / 0.05, striped - fit)
            )
            stripes = [_tilted(*own) for own in zip(stripes, *parts, strict=True)]
    errors = _OVERSHOOT * np.std(striped - fit) * np.sqrt(np.diagonal(inverse, 0, 1, 2))
    return [
        _evened(own, *error.T).seen_from(-corner)
        for own, error in zip(stripes, errors.reshape(changes.shape), strict=True)
    ]


def _moved(stripes: Stripes, turns: np.ndarray | float, gains: np.ndarray | float) -> Stripes:
    return stripes._replace(
        phases=tuple(np.add(stripes.phases, turns).tolist()),
        brightness=tuple(np.multiply(stripes.brightness, 1 + gains).tolist()),
    )


def _tilted(stripes: Stripes, slope: np.ndarray, misfit: np.ndarray) -> Stripes:
    """With the frequency that a misfit asks for, if the frames have this `slope` by their phase."""
    weights, pulls = (
        np.sum(slope * other, axis=0, dtype=float).ravel() for other in (slope, misfit)
    )
    places = np.indices(slope.shape[1:]).reshape(2, -1)
    middle = places @ weights / (weights.sum() or 1)
    places = places - middle[:, None]
    ramp = _OVERSHOOT * np.linalg.lstsq(places * weights @ places.T, places @ pulls)[0]
    wave = stripes.wave + ramp / (2 * np.pi)
    return _moved(stripes, -ramp @ middle, 0)._replace(wave=(float(wave[0]), float(wave[1])))


def _evened(stripes: Stripes, phase_errors: np.ndarray, gain_errors: np.ndarray) -> Stripes:
    mean = np.mean(stripes.brightness)
    return stripes._replace(
        phases=tuple(even_steps(np.array(stripes.phases), phase_errors).tolist()),
        brightness=tuple(
            (mean + shrunk(np.array(stripes.brightness) - mean, gain_errors)).tolist()
        ),
    )
