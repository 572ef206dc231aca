"""The pictures of the tutorials and of the source's first chapter, kept out of their readers' way.

Each function draws the arrays that it is given, so a picture is also a check: an angle that looks
right is right. The functions draw through `pyplot` and return nothing, so that one call in a
notebook shows one figure.
"""

from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Polygon, Rectangle
from numpy.typing import NDArray

from vtn_nb import VolterraModel, tt

Array = NDArray[Any]

_WIDTH = 6.4  # inches; at this width the labels can still be read on a phone
_SHOWN = 60  # samples of a signal: few enough to tell them apart


def _axes(height: float, rows: int = 1, columns: int = 1, **options: Any) -> Any:
    return plt.subplots(rows, columns, figsize=(_WIDTH, height), layout="constrained", **options)[1]


def _arrow(ax: Any, start: Any, end: Any, color: str = "k", **style: Any) -> None:
    look = {"arrowstyle": "-|>", "color": color, "shrinkA": 0, "shrinkB": 0, "lw": 1.6}
    ax.annotate("", end, start, arrowprops=look | style)


def shelves(cores: Sequence[Array], index: Sequence[int]) -> None:
    """The slices of each core in a column, with those of the entry `index` in colour."""
    ax, x = _axes(3.6), 0.0
    pitch = max(len(core) for core in cores) + 1
    joints = []
    for d, (core, chosen) in enumerate(zip(cores, index), 1):
        rows, size, columns = core.shape
        for i, row, column in np.ndindex(size, rows, columns):
            corner = x + column, i * pitch + row - rows / 2
            ax.add_patch(Rectangle(corner, 1, 1, fc="C0" if i == chosen else "0.87", ec="white"))
        ax.text(x + columns / 2, -pitch / 2 - 0.3, f"core {d}", ha="center")
        joints += [(x, chosen * pitch), (x + columns, chosen * pitch)]
        x += columns + 4
    for start, end in zip(joints[1::2], joints[2::2]):
        _arrow(ax, start, end, "C0", shrinkA=3, shrinkB=3)
    longest = max(core.shape[1] for core in cores)
    for i in range(longest):
        ax.text(-1.5, i * pitch, f"slice {i}", ha="right", va="center", color="0.35")
    ax.set(xlim=(-6, x - 2), ylim=((longest - 0.5) * pitch, -pitch), aspect="equal")
    ax.axis("off")


def _marker(core: Array) -> dict[str, Any]:
    """A circle that is grey on each side on which `core` is orthogonal, and blue if on neither."""
    unfoldings = {"left": tt.left_unfolding(core), "right": tt.right_unfolding(core).T}
    sides = [side for side, q in unfoldings.items() if np.allclose(q.T @ q, np.eye(q.shape[1]))]
    fill = sides[0] if len(sides) == 1 else "full"
    return {"marker": "o", "ms": 26, "fillstyle": fill, "mfc": "0.7" if sides else "C0"}


def trains(rows: dict[str, Sequence[Array]], new: int | None = None) -> None:
    """A tensor diagram for each title. In the longest trains, the core at `new` is labelled."""
    longest = max(map(len, rows.values()))
    axes = _axes(1.1 * len(rows), len(rows), squeeze=False)
    for ax, (title, cores) in zip(axes.flat, rows.items()):
        places = np.arange(longest)
        if new is not None and len(cores) < longest:
            places = np.delete(places, new)
        elif new is not None:
            ax.text(new, 0.3, "new", ha="center")
        ax.hlines(0, places[0], places[-1], "k", lw=1)
        ax.vlines(places, -0.45, 0, "k", lw=1)
        for x, core in zip(places, cores):
            ax.plot(x, 0, mec="k", markerfacecoloralt="white", **_marker(core))
            ax.text(x + 0.05, -0.45, core.shape[1], size=8, color="0.35")
        for x, core in zip((places[:-1] + places[1:]) / 2, cores):
            ax.text(x, 0.05, core.shape[2], ha="center", size=8, color="0.35")
        ax.text(-2, 0, title, va="center")
        ax.set(xlim=(-2, longest - 0.5), ylim=(-0.5, 0.6))
        ax.axis("off")


def slices(rows: dict[str, Array]) -> None:
    """For each title a core of a model with one input, as its matrices side by side."""
    size = next(iter(rows.values())).shape[1]
    names = ["1", "u(n)", *(f"u(n-{lag})" for lag in range(1, size - 1))]
    axes = _axes(1.55 * len(rows) + 0.2, len(rows), size, squeeze=False)
    for row, (title, core) in zip(axes, rows.items()):
        limit = 1.6 * abs(core).max()  # pale enough to write on
        for ax, matrix in zip(row, core.transpose(1, 0, 2)):
            ax.imshow(matrix, cmap="RdBu", vmin=-limit, vmax=limit)
            for (a, b), value in np.ndenumerate(matrix.round(2) + 0.0):
                ax.text(b, a, f"{value:g}", ha="center", va="center", size=9)
            ax.set(xticks=[], yticks=[])
        row[0].set_ylabel(title)
    for ax, name in zip(axes[0], names):
        ax.set_title(rf"$\times\ {name}$")


def _coordinates(*vectors: Array) -> Array:
    """A row for each vector: the first lies along axis 0, the second in the plane of 0 and 1.

    A QR factorisation gives these coordinates, with every length and angle kept.
    """
    r = np.linalg.qr(np.column_stack(vectors))[1]
    return r.T * np.where(np.diag(r) < 0, -1, 1)


def _sides(ax: Any, old: Array, new: Array) -> None:
    """The triangle of the old output, the new one and their difference."""
    _arrow(ax, (0, 0), old, "C0")
    _arrow(ax, old, new, "C1")
    _arrow(ax, (0, 0), new, "C2")
    for text, point, offset, color in [
        (r"$\hat y_D$", old / 2, (0, -17), "C0"),
        (r"$\hat y_\Delta$", (old + new) / 2, (8, -8), "C1"),
        (r"$\hat y_{D+1}$", new * 0.5, (2, -14), "C2"),
    ]:
        ax.annotate(text, point, offset, textcoords="offset points", color=color, size=13)
    along, across = (v / 10 for v in (-old, (new - old)))
    across *= np.linalg.norm(along) / np.linalg.norm(across)
    ax.plot(*(old + np.array([along, along + across, across])).T, "k", lw=0.8)
    ax.set_aspect("equal")
    ax.axis("off")


def right_angle(y: Array, before: Array, delta: Array) -> None:
    """The outputs of an increase as signals, and to scale as vectors."""
    figure = plt.figure(figsize=(_WIDTH, 3.2), layout="constrained")
    axes = figure.subplot_mosaic([["old", "plane"], ["added", "plane"]], width_ratios=[3, 2])
    for name, wanted, got, color, labels in [
        ("old", y, before, "C0", ["$y$", r"$\hat y_D$"]),
        ("added", y - before, delta, "C1", [r"$y - \hat y_D$", r"$\hat y_\Delta$"]),
    ]:
        axes[name].plot(wanted[:_SHOWN], "k.", ms=4)
        axes[name].plot(got[:_SHOWN], color)
        axes[name].legend(labels, ncols=2, loc=(0, 1), frameon=False)
    axes["added"].set(xlabel="sample")
    axes["added"].sharey(axes["old"])
    old, added = _coordinates(before, delta)
    _sides(axes["plane"], old, old + added)
    axes["plane"].set(xlim=(0, 1.2 * old[0]), ylim=(-0.2 * old[0], 1.1 * added[1]))
    angle = np.degrees(np.arctan2(added[1], added[0]))
    axes["plane"].set_title(f"angle {angle:.4f}°")


def shadows(y: Array, before: Array, delta: Array) -> None:
    """The measured output above the plane of the two predictions, seen from the side."""
    space = _coordinates(before, delta, y)
    view = np.array([[1, 0], [0.55, 0.5], [0, 1]])  # where each axis points on the page
    old, added, top = space @ view
    ax, new = _axes(3.2), old + added
    floor = [a * old + b * added for a, b in [(-0.1, -0.4), (1.3, -0.4), (1.3, 1.3), (-0.1, 1.3)]]
    ax.add_patch(Polygon(floor, fc="0.93", zorder=0))
    ax.text(*floor[0], "\nwithin reach of the new core", va="top", color="0.35", linespacing=0.5)
    ax.plot(*np.transpose([old, top]), "C0--", *np.transpose([new, top]), "C2--", lw=1)
    _arrow(ax, (0, 0), top)
    ax.annotate("$y$", top, (4, 4), textcoords="offset points", size=13)
    _sides(ax, old, new)


def zigzag(error: Callable[[Array, Array], Array], paths: Sequence[Any]) -> None:
    """The contours of `error(a, b)`, and `paths` of points `(a, b)` across them."""
    ax, (a, b) = _axes(3.8), np.meshgrid(*[np.linspace(-4, 4, 200)] * 2)
    heights = error(a, b)
    levels = np.geomspace(1.03 * heights.min(), heights.max(), 22)
    ax.contour(a, b, heights, levels, colors="0.75", linewidths=0.7)
    for path in map(np.array, paths):
        (line,) = ax.plot(*path.T, label=f"{error(*path[-1]):.2f}")
        ax.plot(*path[0], "o", *path[-1], "*", color=line.get_color(), ms=8)
    ax.set(xlabel="$a$", ylabel="$b$", aspect="equal")
    ax.legend(title="final error", loc="upper right")


def descent(restarts: Sequence[VolterraModel], grown: VolterraModel | None = None) -> None:
    """The training error over the updates, with a dot and the new order at each increase."""
    ax = _axes(3.4)
    for k, model in enumerate(restarts):
        label = "_hidden" if k else "random starts"
        ax.semilogy("update", "train_rmse", "0.6", data=model.history, lw=1, label=label)
    if grown is not None:
        ax.semilogy("update", "train_rmse", "C0", data=grown.history, lw=2, label="growth")
        for row in grown.history.query("step == 'order'").itertuples():
            ax.plot(row.update, row.train_rmse, "C0o", ms=5)
            point = row.update, row.train_rmse
            ax.annotate(row.order, point, (-10, -11), textcoords="offset points", color="C0")
    ax.set(xlabel="update", ylabel="training RMSE")
    ax.legend(loc="upper right")


def signals(rows: dict[str, dict[str, Array]]) -> None:
    """A panel for each title. Its first signal is drawn in grey, behind the others."""
    axes = _axes(1.6 * len(rows) + 0.5, len(rows), squeeze=False, sharex=True, sharey=True)
    for ax, (title, lines) in zip(axes.flat, rows.items()):
        for k, (label, values) in enumerate(lines.items()):
            ax.plot(values, label=label, **({"lw": 1.2} if k else {"color": "0.75", "lw": 3}))
        ax.set_title(title, loc="left", size=11)
    axes[0, 0].legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 0.95), frameon=False)
    axes[-1, 0].set(xlabel="sample")


def lfr() -> None:
    """The block diagram of a nonlinear LFR: a linear system in feedback with a polynomial."""
    ax = _axes(2.2)
    for text, corner, size, color in [
        ("linear system\nwith states $x$", (-1.3, 0), (2.6, 1.3), "0.92"),
        ("polynomial", (-1, -1.1), (2, 0.7), "aliceblue"),
    ]:
        ax.add_patch(Rectangle(corner, *size, fc=color, ec="k"))
        ax.text(0, corner[1] + size[1] / 2, text, ha="center", va="center", size=11)
    _arrow(ax, (-3, 1), (-1.3, 1))
    _arrow(ax, (1.3, 1), (3, 1))
    _arrow(ax, (1.3, 0.3), (1, -0.75), "C0", connectionstyle="bar,angle=90,fraction=-0.7")
    _arrow(ax, (-1, -0.75), (-1.3, 0.3), "C0", connectionstyle="bar,angle=90,fraction=-0.7")
    for text, x, y in [("input $u$", -2.3, 1.15), ("output $y$", 2.3, 1.15)]:
        ax.text(x, y, text, ha="center", size=11)
    ax.text(2.2, -0.25, "signals $z$", color="C0", size=11)
    ax.text(-2.2, -0.25, "products $w$", color="C0", ha="right", size=11)
    ax.set(xlim=(-4, 4), ylim=(-1.2, 1.5), aspect="equal")
    ax.axis("off")
