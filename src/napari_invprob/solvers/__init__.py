"""Solvers: generators of iterates that take a warm start and say which problems they accept."""

from napari_invprob.solvers.admm import ADMM
from napari_invprob.solvers.auto import AutoSolver
from napari_invprob.solvers.base import Iterate, Solver
from napari_invprob.solvers.classical import FBP, MLEM, OSEM
from napari_invprob.solvers.conjugate_gradient import ConjugateGradient
from napari_invprob.solvers.coordinates import CoordinateDescent
from napari_invprob.solvers.douglas_rachford import DouglasRachford
from napari_invprob.solvers.fbdr import FBDR
from napari_invprob.solvers.fista import FISTA, ISTA, GradientDescent
from napari_invprob.solvers.graduated import ReweightedADMM
from napari_invprob.solvers.nonlinear_cg import NonlinearCG
from napari_invprob.solvers.primal_dual import PrimalDual
from napari_invprob.solvers.reweighted import IRL1
from napari_invprob.solvers.richardson_lucy import AcceleratedRichardsonLucy, RichardsonLucy
from napari_invprob.solvers.stop import MaxIterations, SmallChange, StopRule, TimeLimit
from napari_invprob.solvers.vmlmb import VMLMB
from napari_invprob.solvers.wiener import Wiener

Solver.register(
    AutoSolver,
    ADMM,
    PrimalDual,
    FISTA,
    VMLMB,
    ReweightedADMM,
    ConjugateGradient,
    NonlinearCG,
    DouglasRachford,
    GradientDescent,
    Wiener,
    RichardsonLucy,
    AcceleratedRichardsonLucy,
    FBP,
    MLEM,
    OSEM,
    FBDR,
)

__all__ = [
    "ADMM",
    "FBDR",
    "FBP",
    "FISTA",
    "IRL1",
    "ISTA",
    "MLEM",
    "OSEM",
    "VMLMB",
    "AcceleratedRichardsonLucy",
    "AutoSolver",
    "ConjugateGradient",
    "CoordinateDescent",
    "DouglasRachford",
    "GradientDescent",
    "Iterate",
    "MaxIterations",
    "NonlinearCG",
    "PrimalDual",
    "ReweightedADMM",
    "RichardsonLucy",
    "SmallChange",
    "Solver",
    "StopRule",
    "TimeLimit",
    "Wiener",
]
