"""The defaults in the paper's setting, beside scikit-image's Richardson-Lucy at its best."""

import numpy as np
from common import airy, experiment, kernel_of, real_images, recipe_for, snr
from skimage.restoration import richardson_lucy

import napari_invprob as invprob

PAD = 40


def best_richardson_lucy(data, truth, kernel):
    """Mirrored at the edges, where it would otherwise ring, and stopped by the truth."""
    padded = np.pad(np.maximum(data, 0), PAD, mode="symmetric")
    scores = [-np.inf]
    while len(scores) < 3 or scores[-1] > scores[-2]:
        result = richardson_lucy(padded, kernel, len(scores), clip=False)
        scores.append(snr(result[PAD:-PAD, PAD:-PAD], truth))
    return max(scores), int(np.argmax(scores))


print("| image | data | Richardson-Lucy (iterations) | defaults | gain |")
for name, image in real_images().items():
    data, truth = experiment(image, airy())
    peer, iterations = best_richardson_lucy(data.data, truth, kernel_of(airy(), truth.shape))
    ours = snr(invprob.run(recipe_for(airy()), data).data, truth)
    before = snr(data.data, truth)
    print(f"| {name} | {before:.1f} | {peer:.1f} ({iterations}) | {ours:.1f} | {ours - peer:.1f} |")
