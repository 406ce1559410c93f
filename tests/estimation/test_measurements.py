import numpy as np
import pytest
from helpers import observed, random, scene
from scipy import ndimage
from skimage import metrics

from napari_invprob import InputError, Stack
from napari_invprob.estimation.noise import NoiseCurve
from napari_invprob.metrics.residual import statistics
from napari_invprob.metrics.scores import score

CLEAN = observed(scene((256, 256)), sigma=0)


@pytest.mark.parametrize("sigma", [0.5, 10, 300])
def test_gaussian_noise_is_measured_despite_hot_pixels_and_holes(sigma):
    image = CLEAN + sigma * random(CLEAN.shape)
    image[::64, ::64], image[100:110, 5], image[:40, :40] = 1e5, np.nan, 0
    level = NoiseCurve([image]).best()
    assert (level.gain, level.read) == (0, pytest.approx(sigma, rel=0.06))


@pytest.mark.parametrize(
    ("gain", "offset", "read"), [(1, 0, 0), (0.4, 100, 1), (8, 500, 6), (150, 0, 0)]
)
def test_a_camera_is_measured(gain, offset, read):
    photons = np.random.default_rng(0).poisson(CLEAN / gain)
    level = NoiseCurve([offset + gain * photons + read * random(CLEAN.shape)]).best()
    assert level.gain == pytest.approx(gain, rel=0.06)
    assert level.offset == pytest.approx(max(offset - read**2 / gain, 0), abs=5 + min(gain, 8))


def test_scores_match_scikit_image():
    truth = scene()
    image = observed(truth).astype(float)
    found, span = score(Stack(image), Stack(truth)), np.ptp(truth)
    assert found.psnr_db == pytest.approx(
        metrics.peak_signal_noise_ratio(truth, image, data_range=span)
    )
    assert found.snr_db == pytest.approx(-20 * np.log10(metrics.normalized_root_mse(truth, image)))
    assert found.ssim == pytest.approx(metrics.structural_similarity(truth, image, data_range=span))
    with pytest.raises(InputError, match=r"\(64, 64\).*\(8, 8\)"):
        score(Stack(image[:8, :8]), Stack(truth))


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda r: r, None),
        (lambda r: ndimage.gaussian_filter(r, 1), "correlated-residual"),
        (lambda r: r + ndimage.laplace(CLEAN) / 5, "misfit"),
        (lambda r: r * np.sqrt(CLEAN / CLEAN.mean()), "noise-model"),
        (lambda r: 2 * r, "large-residual"),
    ],
)
def test_the_residual_names_what_is_wrong(change, complaint):
    found = statistics(change(random(CLEAN.shape)), CLEAN).verdict()
    assert (found and found.code) == complaint
