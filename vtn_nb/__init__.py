"""Volterra system identification with tensor trains that grow to fit the data."""

from . import datasets, metrics, tt
from ._parts import ExtrapolationWarning
from ._streaming import Stream
from .als import fit_als, sweep
from .growth import grow
from .increase import Increase, increase_memory, increase_order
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
    "increase_memory",
    "increase_order",
    "load",
    "metrics",
    "sweep",
    "tt",
]
