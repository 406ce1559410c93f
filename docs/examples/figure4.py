"""Figure 4 of Soubies et al.: the same with a smooth regularizer."""

import numpy as np

from napari_invprob import costs, operators, solvers

psf, g = np.load("psf.npy"), np.load("data.npy")  # Channel, Y, X. The PSF is on the larger grid.
H = operators.Convolution(psf, psf.shape, axes=(1, 2))
S = operators.Crop(psf.shape, g.shape)
R = costs.SmoothNorm21(5.0) @ operators.Gradient(psf.shape, axes=(1, 2))
solver = solvers.VMLMB()
f = S(solver.solve(costs.LeastSquares(g) @ S @ H + 0.5 * R + costs.NonNegative()).x)
