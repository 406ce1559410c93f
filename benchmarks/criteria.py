"""Criteria for λ, each given the same solves on a grid: decibels lost to the best λ of the grid.

The second table repeats it with a PSF that is 20% too wide, as a user's guess may be.
"""

import warnings
from collections import defaultdict
from itertools import product

import numpy as np
from common import airy, experiment, problem_of, real_images, recipe_for, snr

from napari_invprob.compute import threads
from napari_invprob.jobs.imaging.sure import Risk
from napari_invprob.operators import Identity


def finish(steps):
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value


def losses(data, truth, recipe):
    problem = problem_of(data, recipe)
    weighted, plain = Risk(problem, 0), Risk(problem, 0, Identity(truth.shape))
    scores, curves = [], defaultdict(list)
    for lam in problem.channel.first_guess(problem.regularizer) * 2 ** np.arange(3, -4.1, -0.5):
        for name, risk in (("weighted ", weighted), ("", plain)):
            terms = finish(risk.at(lam))
            curves[name + "SURE"].append(terms.sure)
            curves[name + "GCV"].append(terms.gcv)
        x = weighted.solved[lam][0].x
        residual = problem.residual(problem.prediction(x))
        power = abs(np.fft.rfft2(residual)) ** 2
        curves["whiteness"].append(np.mean(power**2) / np.mean(power) ** 2)
        curves["discrepancy"].append(abs(np.mean(residual**2) - 1))
        scores.append(snr(problem.image(x), truth))
    picks = {name: int(np.argmin(curve)) for name, curve in curves.items()}
    picks["first guess"] = 6
    picks["larger of the weighted two"] = min(picks["weighted SURE"], picks["weighted GCV"])
    return {name: max(scores) - scores[pick] for name, pick in picks.items()}


warnings.simplefilter("ignore")
cases = list(product(real_images().values(), (10, 20, 30), ("tv", "hessian")))
for widening in (1.0, 1.2):
    table = defaultdict(list)
    for seed, (image, level, regularizer) in enumerate(cases):
        noise = ("gaussian", "poisson")[(seed // 2 + seed // 6) % 2]
        data, truth = experiment(image[:320, :320], airy(), level, noise, seed)
        with threads(1):
            found = losses(data, truth, recipe_for(airy(542 * widening), regularizer=regularizer))
        for name, loss in found.items():
            table[name].append(loss)
    print(f"PSF × {widening}, {len(cases)} cases\n| criterion | mean loss, dB | worst loss, dB |")
    for name, values in table.items():
        print(f"| {name} | {np.mean(values):.2f} | {max(values):.2f} |", flush=True)
