# %%
import numpy as np
from scipy.linalg import schur

from vtn_nb._data.signals import Array

# %%
def _radius(a: Array) -> float:
    return float(abs(np.linalg.eigvals(a)).max(initial=0))


def time_constant(a: Array) -> float:
    """The samples in which the slowest pole of the stable matrix `a` falls by a factor e."""
    return 1 / (1 - _radius(a))


def stabilised(a: Array, slowest: float) -> Array:
    """`a` with every pole whose time constant is over `slowest` samples scaled down to that."""
    limit = np.exp(-1 / slowest)
    if _radius(a) <= limit:
        return a
    form, axes = schur(a)
    edges = [k for k in range(len(a) + 1) if k in (0, len(a)) or form[k, k - 1] == 0]
    for block in map(slice, edges, edges[1:]):
        form[block, block] /= max(_radius(form[block, block]) / limit, 1)
    a = axes @ form @ axes.T
    return a / max(_radius(a) / limit, 1)  # rounding moves a repeated pole
