"""Figure 3 of Soubies et al.: three channels, a non-smooth regularizer, an unknown boundary."""

import numpy as np

from napari_invprob import costs, operators, solvers

psf, g = np.load("psf.npy"), np.load("data.npy")  # Channel, Y, X. The PSF is on the larger grid.
H = operators.Convolution(psf, psf.shape, axes=(1, 2))
S = operators.Crop(psf.shape, g.shape)
R = costs.MixedNorm21() @ operators.Gradient(psf.shape, axes=(1, 2))
solver = solvers.ADMM()
f = S(solver.solve(costs.LeastSquares(g) @ S @ H + 0.5 * R + costs.NonNegative()).x)
