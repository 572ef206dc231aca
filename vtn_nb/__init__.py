"""Volterra system identification with tensor trains that grow to fit the data."""

from . import datasets, kernels, metrics, tt
from ._parts import ExtrapolationWarning
from ._streaming import Stream
from .als import fit_als, sweep
from .growth import grow
from .identification import identify
from .increase import Increase, increase_memory, increase_order
from .kernels import kernel
from .model import VolterraModel, load
from .selection import auto_select, grid_search

__all__ = [
    "ExtrapolationWarning",
    "Increase",
    "Stream",
    "VolterraModel",
    "auto_select",
    "datasets",
    "fit_als",
    "grid_search",
    "grow",
    "identify",
    "increase_memory",
    "increase_order",
    "kernel",
    "kernels",
    "load",
    "metrics",
    "sweep",
    "tt",
]
