"""The cases, tolerances and two runners that the proof notebooks share. See index.ipynb."""

import os
import zlib
from collections import defaultdict
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np
from hypothesis import HealthCheck, assume, given, seed, settings
from hypothesis import strategies as st
from hypothesis.errors import UnsatisfiedAssumption
from numpy.linalg import norm
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

from vtn_nb._dev import dense

SIGNALS = ("white", "smooth", "twin", "binary", "sine", "drawn")
ANY_SIGNAL = st.sampled_from([*SIGNALS, "complex"])
TARGETS = ("noisy system", "noise", "system")
_EXAMPLES = 40


@dataclass(frozen=True)
class Case:
    """A structure, an increase of it, and the recipe for one record."""

    order: int
    memory: int
    rank: int = 2
    inputs: int = 1
    outputs: int = 1
    samples: int = 60  # that follow the longest transient
    bond: int = 0  # the number of cores before the new one
    lags: int = 0  # that an increase of memory adds
    updates: int = 5
    keep_transient: bool = True
    signal: str | tuple = "white"  # a name from SIGNALS, "complex", or the samples themselves
    scale: float = 1.0
    target: str = "noisy system"
    seed: int = 0

    def _rng(self, stream):
        """Hypothesis often changes one field of a case; each such variant gets data of its own."""
        return np.random.default_rng([zlib.crc32(repr(self).encode()), stream])

    @cached_property
    def u(self):
        """The input, `(N, inputs)`."""
        if not isinstance(self.signal, str):
            return self.scale * np.array(self.signal, float)
        length = self.samples + self.memory + self.lags - 1
        white, other = self._rng(0).normal(size=(2, length, self.inputs))
        signals = {
            "white": white,
            "binary": np.sign(white),
            "sine": np.sin(np.arange(length)[:, None] * (1 + np.tanh(white[0]) / 2) + other[0]),
            "smooth": lfilter([0.1], [1, -1.6, 0.64], white, axis=0),
            "twin": white[:, [0] * self.inputs],
            "complex": white + 1j * other,
        }
        return self.scale * signals[self.signal]

    @cached_property
    def _x(self):
        return dense.regressors(self.u, self.memory + self.lags)

    @cached_property
    def y(self):
        """The output, `(N, outputs)`, of length 1 on the rows of the smaller model."""
        rng = self._rng(1)
        x = self._x / [1, *[self.scale] * (self._x.shape[1] - 1)]
        system = ((x @ rng.normal(size=(2, x.shape[1], self.outputs))) ** self.order).sum(axis=0)
        noise = rng.normal(size=system.shape)
        noisy = system / norm(system) + 0.3 * noise / norm(noise)
        y = {"system": system, "noise": noise, "noisy system": noisy}[self.target]
        return y / norm(y[self._skip(0) :])

    def _skip(self, lags):
        return 0 if self.keep_transient else self.memory + lags - 1

    def rows(self, lags=0):
        """The oracle's regressors and targets for a fit with `lags` of the new lags."""
        skip, width = self._skip(lags), 1 + self.inputs * (self.memory + lags)
        return self._x[skip:, :width].copy(), self.y[skip:]

    @property
    def data(self):
        """The keywords that hand the record to the package."""
        return {"u": self.u, "y": self.y, "keep_transient": self.keep_transient}

    @property
    def structure(self):
        """The keywords for a fit of the smaller model."""
        names = "order", "memory", "rank", "seed"
        return {name: getattr(self, name) for name in names} | {"progress": False}


@cache
def _shapes(grows, limit):
    """For each order, all `(order, inputs, memory, lags, bond)` that keep within `limit`."""
    by_order = defaultdict(list)
    lengthenings = (0,) if grows == "order" else (1, 2)
    for order, inputs, memory, lags in product(
        (2, 3, 1, 4, 5), (1, 2, 3), range(1, 5), lengthenings
    ):
        if (1 + inputs * (memory + lags)) ** (order + (not lags)) <= limit:
            by_order[order] += [(order, inputs, memory, lags, bond) for bond in range(order + 1)]
    return st.one_of(map(st.sampled_from, by_order.values()))


_FIELDS = {
    "rank": st.sampled_from([1, 2, 3, 4]),
    "outputs": st.sampled_from([1, 2, 3]),
    "samples": st.sampled_from([*range(20, 81, 3), *range(3, 12)]),
    "updates": st.sampled_from(range(1, 9)),
    "keep_transient": st.booleans(),
    "signal": st.sampled_from(SIGNALS),
    "scale": st.sampled_from([1.0, 0.3, 3.0]),
    "target": st.sampled_from(TARGETS),
    "seed": st.integers(0, 2**16),
}


@st.composite
def cases(draw, grows="order", limit=256, **own):
    """Cases whose larger model has at most `limit` coefficients per output.

    `grows` is "order" or "memory". Further keywords are strategies that replace a field's own.
    """
    order, inputs, memory, lags, bond = draw(_shapes(grows, limit))
    drawn = {name: draw(strategy) for name, strategy in (_FIELDS | own).items()}
    if drawn["signal"] == "drawn":
        pattern = draw(st.binary(min_size=1, max_size=60))
        shape = drawn["samples"] + memory + lags - 1, inputs
        samples = (np.resize(list(pattern), shape) + 2) % 5 - 2
        drawn["signal"] = tuple(map(tuple, samples.tolist()))
    return Case(order=order, memory=memory, inputs=inputs, lags=lags, bond=bond, **drawn)


def dense_tolerance(*matrices):
    """How far rounding may move a least-squares output of length 1; discards a hopeless case."""
    condition = dense.condition(*matrices)
    assume(condition < 1e8)
    return dense.CUTOFF * condition


def solver_tolerance(design, *weights):
    """The same for the outputs of the package's solver, from the weights that it returned."""
    return 1e-12 + dense.CUTOFF * norm(design) * max(map(norm, weights))


def _measure(claim, strategy, examples, options, strict):
    """The pairs `(error, tolerance)` of each line of `claim`, and the cases kept and discarded."""
    lines, counts = defaultdict(list), {"kept": 0, "discarded": 0}

    @seed(zlib.crc32(claim.__name__.encode()))
    @settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        report_multiple_bugs=False,
        suppress_health_check=[HealthCheck.too_slow],
    )
    @given(strategy)
    def run(case):
        try:
            found = list(claim(case, **options))
        except UnsatisfiedAssumption:
            counts["discarded"] += 1
            raise
        counts["kept"] += 1
        for name, error, tolerance in found:
            assert not strict or error <= tolerance, f"{name}: {error:.1e} > {tolerance:.1e}"
            lines[name].append((error, tolerance))

    with threadpool_limits(1):
        run()
    assert lines, "the claim checked nothing"
    return {name: np.array(pairs).T for name, pairs in lines.items()}, counts


def holds(claim, strategy, **options):
    """Assert `error <= tolerance` for each `(name, error, tolerance)` that `claim(case)` yields."""
    factor = os.environ.get("VTN_EXAMPLES", "1")
    if not factor.isdecimal() or int(factor) < 1:
        raise ValueError(f"VTN_EXAMPLES must be a whole number from 1 up, got {factor!r}")
    lines, counts = _measure(claim, strategy, _EXAMPLES * int(factor), options, strict=True)
    assert counts["discarded"] <= _EXAMPLES + counts["kept"] / 20, f"too many discards: {counts}"
    print(f"HOLDS in {counts['kept']} cases, {counts['discarded']} discarded")
    for name, (errors, tolerances) in lines.items():
        used = np.max(errors / np.where(errors == 0, 1, tolerances))
        spread = f"median {np.median(tolerances):.0e}, largest {tolerances.max():.0e}"
        verdict = f"tolerance: {spread}; {used:.1%} used" if tolerances.any() else "exactly"
        print(f"  {name:<34}{verdict}")


def fails(claim, strategy, only=None, **broken):
    """Assert that each line of `claim(case, **broken)`, or each in `only`, is plainly false.

    A plain failure is an error above 1e-6 that is also 1000 times its tolerance.
    """
    for examples in (_EXAMPLES, 10 * _EXAMPLES):  # the second run is for an unlucky first
        lines, counts = _measure(claim, strategy, examples, broken, strict=False)
        wrong = {name: e[e > np.maximum(1e3 * t, 1e-6)] for name, (e, t) in lines.items()}
        survivors = [name for name in only or lines if not len(wrong[name])]
        if not survivors:
            break
    assert not survivors, f"these survive without their hypothesis: {survivors}"
    print(f"FAILS as it should, tried on {counts['kept']} cases")
    for name in only or lines:
        share = len(wrong[name]) / len(lines[name][0])
        print(f"  {name:<34}false in {share:.0%}, median error {np.median(wrong[name]):.0e}")
