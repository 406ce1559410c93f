"""Train the networks of `jobs/sources/network.py` on drawn cells, and write their weights.

    python scripts/train_spots.py --scenes 1600

The peaks come from the product's own fit, at a width that is a little wrong, or at the product's
first guess of it. Run it again after any change to that fit or to the features.
"""

import argparse
import pickle
from itertools import pairwise
from operator import attrgetter
from pathlib import Path

import numpy as np
from drawn_cells import Scene
from scipy import linalg, special

from napari_invprob.jobs.sources import network
from napari_invprob.jobs.sources.backgrounds import SPREAD, Textured
from napari_invprob.jobs.sources.decomposition import Pixels
from napari_invprob.jobs.sources.features import Peaks
from napari_invprob.jobs.sources.gauss_newton import PLACE
from napari_invprob.jobs.sources.kernels import Shapes
from napari_invprob.jobs.sources.learning import first_size
from napari_invprob.jobs.sources.noise import correlation, white_noise
from napari_invprob.jobs.sources.separation import CANDIDATE, SPLIT
from napari_invprob.metrics.matching import pairs
from napari_invprob.steps import finished

HIDDEN = {"alone": (48, 24), "among": (40, 20)}
STEPS, BATCH, RATE, DECAY = 6000, 512, 4e-3, 0.05
SOME, MIXED, TIMES, STUCK = 80, 2, 4, (0.12, 0.3)
CONTROL = 0.25
"""The weight of a scene without spots. To lose all spots is worse than to count a few lumps."""
PULL = 0.004
"""The weight of f² in the loss. It leaves a clear spot its plain contrast as its significance."""


def example(seed):
    """The peaks of a scene, which of them are spots, and how many spots there are."""
    scene = Scene(seed)
    image, truth = scene.record()
    top, rng = image == image.max(), scene.rng
    pixels = Pixels.of(image, saturated=top & scene.chance(0.7) & (top.sum() > 5))
    noise = white_noise([pixels.values], uniform=False)
    depth, width, _ = scene.sigmas * rng.lognormal(0.02, [0.15, 0.07, 0])
    if not len(truth) or scene.chance(0.3):
        guess = first_size([pixels], noise.scaled(correlation([pixels.values], noise)))
        if guess and guess.width < 3:
            width, depth = guess.width, guess.depth * scene.volume
    model = Textured(Shapes.guess(width, depth, SPREAD), noise)
    (part,) = finished(model.trial([pixels], 2, CANDIDATE * network.threshold(), SPLIT))
    peaks, unit = part.peaks(), np.maximum(scene.sigmas, 1.1)
    # Of two peaks on one spot, the higher is the spot.
    labels, left = np.zeros(len(peaks.heights), np.float32), np.arange(len(truth))
    for rows in np.array_split(np.argsort(-peaks.heights), 2):
        i, j = pairs(part.fit.sources[rows, PLACE] / unit, truth[left] / unit, 1.3)
        labels[rows[i]], left = 1, np.delete(left, j)
    return peaks, labels, len(truth)


def mixed(scene, beside, stuck, rng):
    """A scene with fewer of its spots, and the clutter of another `beside` it.

    Real cells have quiet parts full of sharp specks far under their spots, and granules whose
    lumps outshine them. Mixing peaks gives many such scenes for little work.
    """
    (peaks, labels, _), (other, spots, _) = scene, beside
    kept = (labels == 0) | (rng.random(labels.size) < rng.uniform(0.1, 2) + 8 / labels.sum())
    rows = np.flatnonzero(spots == 0)
    rows = rows[np.argsort(-other.heights[rows])]
    top = np.median(peaks.heights[labels > 0])
    if (kind := rng.random()) < stuck and spots.any():  # Its spots are single probes that stick.
        factor = top * rng.uniform(0.15, 0.4) / np.median(other.heights[spots > 0])
        rows = np.flatnonzero(factor * other.heights < 0.6 * top)
        kept &= (labels == 0) | (peaks.heights > 0.45 * top)
    elif kind < 0.5:
        factor = top * rng.uniform(0.2, 0.8) / other.heights[rows[len(rows) // 50]]
    else:
        rows = rows[: int(rng.uniform(3, 5 + labels[kept].sum()))]
        factor = top * np.exp(rng.uniform(0, 1.6)) / np.median(other.heights[rows])
    other = other._replace(heights=factor * other.heights, textures=factor * other.textures)
    both = (np.concatenate([own[kept], more[rows]]) for own, more in zip(peaks, other, strict=True))
    return Peaks(*both), np.r_[labels[kept], np.zeros(len(rows), np.float32)], 1


def train(inputs, contrasts, labels, weights, hidden, rng):
    """AdamW on the logistic loss. Gives the layers, with the inputs' scaling in the first."""
    mean, spread = inputs.mean(axis=0), inputs.std(axis=0) + 0.05
    inputs = ((inputs - mean) / spread).astype(np.float32)
    plain = np.log(contrasts / network.EVEN).astype(np.float32)
    sizes = inputs.shape[1], *hidden, 1
    layers = [np.float32(rng.normal(0, a**-0.5, (a + 1, b))) for a, b in pairwise(sizes)]
    layers[-1] *= 0.1
    first, second = ([np.zeros_like(one) for one in layers] for _ in range(2))
    for step, rows in enumerate(rng.choice(len(labels), (STEPS, BATCH), p=weights), 1):
        # Noise on the inputs keeps it from leaning on what only drawn images have.
        values = [inputs[rows] + rng.standard_normal((BATCH, sizes[0]), np.float32) * 0.1]
        for layer in layers[:-1]:
            values.append(np.maximum(values[-1] @ layer[:-1] + layer[-1], 0))
        f = (values[-1] @ layers[-1][:-1] + layers[-1][-1])[:, 0]
        chance = special.expit(network.STEEPNESS * (plain[rows] + f))
        slope = (network.STEEPNESS * (chance - labels[rows]) + 2 * PULL * f)[:, None] / BATCH
        rate = RATE * min(step / 200, 1) * (1 - step / STEPS)
        for k in reversed(range(len(layers))):
            gradient = np.vstack([values[k].T @ slope, slope.sum(axis=0)])
            if k:
                slope = slope @ layers[k][:-1].T * (values[k] > 0)
            first[k] += 0.1 * (gradient - first[k])
            second[k] += 0.01 * (gradient**2 - second[k])
            layers[k] -= rate * (first[k] / (np.sqrt(second[k]) + 1e-8) + DECAY * layers[k])
    layers[0][:-1] /= spread[:, None]
    layers[0][-1] -= mean @ layers[0][:-1]
    return layers


def averaged(networks):
    """One network that gives the mean of these, which errs less on real images than each."""
    first, *middle, last = zip(*networks, strict=True)
    inner = [
        np.vstack([linalg.block_diag(*(w[:-1] for w in own)), np.hstack([w[-1] for w in own])])
        for own in middle
    ]
    out = np.vstack([*(w[:-1] for w in last), sum(w[-1] for w in last)]) / len(networks)
    return [np.hstack(first), *inner, out]


def save(layers):
    named = {f"{name}{k}": one for name, own in layers.items() for k, one in enumerate(own)}
    np.savez_compressed(network.WEIGHTS, **named)
    network._layers.cache_clear()


def lessons(examples, inputs, rng):
    """Each scene gives at most so many of its peaks, and weighs as the root of those, so that no
    crowd outweighs the controls. The many faint peaks teach little, and are thinned the most."""
    rows = []
    for peaks, labels, _ in examples:
        ranks = np.argsort(np.argsort(-peaks.heights))
        shares = np.minimum(SOME / (ranks + 1), 1)
        kept = rng.random(labels.size) < shares
        weights = (labels.sum() + 30) ** -0.7 / shares * (1 if labels.any() else CONTROL)
        rows.append(
            [np.float32(v[kept]) for v in (inputs(peaks), peaks.contrasts, labels, weights)]
        )
    *columns, weights = map(np.concatenate, zip(*rows, strict=True))
    return *columns, np.float64(weights) / weights.sum(dtype=float)


def context(peaks):
    chances = network.probability(network.alone(peaks))
    return network.Census.of([peaks], [chances]).context(peaks, chances)


def fit(examples):
    rng, examples = np.random.default_rng(0), [one for one in examples if one[1].size]
    layers = {"alone": train(*lessons(examples, attrgetter("features"), rng), HIDDEN["alone"], rng)}
    save(layers)
    spotted = [one for one in examples if one[1].any()]
    cluttered = [one for one in examples if not one[1].all()]
    members = []
    for stuck in STUCK:
        more = [
            mixed(one, cluttered[rng.integers(len(cluttered))], stuck, rng)
            for one in MIXED * spotted
        ]
        data = lessons(examples + more, context, rng)
        members += [train(*data, HIDDEN["among"], rng) for _ in range(TIMES)]
    save(layers | {"among": averaged(members)})


def report(examples):
    scores, false = [], []
    for peaks, labels, count in examples:
        kept = network.Census.taken([peaks]).significance(peaks) > network.threshold()
        if count:
            scores.append(2 * labels[kept].sum() / (kept.sum() + count))
        else:
            false.append(kept.sum())
    print(f"Held out: a mean F1 of {np.mean(scores):.3f}; {np.mean(false):.1f} rows on a control.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scenes", type=int, default=1600)
    parser.add_argument("--keep", type=Path, help="a file that keeps the peaks for another run")
    given = parser.parse_args()
    examples = pickle.loads(given.keep.read_bytes()) if given.keep and given.keep.exists() else []
    examples += [example(seed) for seed in range(len(examples), given.scenes)]
    if given.keep:
        given.keep.write_bytes(pickle.dumps(examples))
    fit(examples[len(examples) // 20 :])
    report(examples[: len(examples) // 20])


if __name__ == "__main__":
    main()
