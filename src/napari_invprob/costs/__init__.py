"""Data terms, regularizers and constraints, and their algebra: `cost @ operator`, `+`, weights."""

from napari_invprob.costs.base import Cost
from napari_invprob.costs.constraints import Box, NonNegative, RangePenalty
from napari_invprob.costs.counting import CEL0, L0
from napari_invprob.costs.groups import IndexGroups, MapGroups
from napari_invprob.costs.huber import PHuber
from napari_invprob.costs.kullback_leibler import KullbackLeibler
from napari_invprob.costs.least_squares import LeastSquares
from napari_invprob.costs.norms import L1, MixedNorm21, SmoothNorm21, SquaredNorm
from napari_invprob.costs.robust import AbsoluteDeviation, Cauchy, Huber
from napari_invprob.costs.roughness import GoodsRoughness
from napari_invprob.costs.schatten import SchattenNorm
from napari_invprob.costs.subbands import L1Lp

__all__ = [
    "CEL0",
    "L0",
    "L1",
    "AbsoluteDeviation",
    "Box",
    "Cauchy",
    "Cost",
    "GoodsRoughness",
    "Huber",
    "IndexGroups",
    "KullbackLeibler",
    "L1Lp",
    "LeastSquares",
    "MapGroups",
    "MixedNorm21",
    "NonNegative",
    "PHuber",
    "RangePenalty",
    "SchattenNorm",
    "SmoothNorm21",
    "SquaredNorm",
]
