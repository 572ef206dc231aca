# %%
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, lapack

from vtn_nb._data.signals import Array
from vtn_nb._fit.likelihood import TINY, correlation_time, credence, knees, losses
from vtn_nb._fit.marquardt import Schedule, damped_step, solve_damped
from vtn_nb._fit.sampling import LEAST_SAMPLE
from vtn_nb._fit.weighting import Weighting
from vtn_nb._states.network import Network, Trace, in_coordinates, jacobian, joined
from vtn_nb._states.poles import stabilised
from vtn_nb._knobs import K

# %%
@dataclass(frozen=True, eq=False)
class Segments:
    """Stretches of a record laid end to end, each of which has an initial state of its own."""

    u: Array  # (n, P), scaled
    y: Array  # (n, L), scaled; NaN where it is missing or held out
    edges: Array  # (segments + 1,) where each begins, and n
    weighting: Weighting | None = None  # the noise model; None for white noise

    seen = cached_property(lambda self: ~np.isnan(self.y))
    counts = cached_property(lambda self: np.maximum(self.seen.sum(axis=0), 1))
    longest = property(lambda self: int(np.diff(self.edges).max()))


@dataclass(frozen=True, eq=False)
class Estimate:
    """A network with the initial state of each segment, and how it does on them."""

    network: Network
    starts: Array  # (segments, states)
    segments: Segments

    @cached_property
    def trace(self) -> Trace:
        return self.network.run(self.segments.u, self.segments.edges, self.starts)

    @property
    def visited(self) -> Array:
        """The state `(n, states)` at each sample."""
        return self.trace.signals[:, : self.network.states].astype(float)

    @cached_property
    def errors(self) -> Array:
        """The innovations `(n, L)`; 0 where an output is not seen."""
        errors = np.where(self.segments.seen, self.segments.y - self.trace.y, 0)
        return self.segments.weighting(errors.T).T if self.segments.weighting else errors


def standardised(estimate: Estimate) -> Estimate:
    """The same model, in states of mean 0 and standard deviation 1."""
    mean, spread = estimate.visited.mean(axis=0), estimate.visited.std(axis=0)
    spread = np.where(spread > np.finfo(np.float32).eps * (1 + abs(mean)), spread, 1)
    network = in_coordinates(estimate.network, mean, spread)
    return Estimate(network, (estimate.starts - mean) / spread, estimate.segments)

# %%
LINEAR_WIDTH = 3  # a linear weight may move this many times as far as that of a unit
SLOWEST_RATE = 1e-4  # of a state's spread in one sample: the least that its weights are measured in
START_PRECISION = 0.3  # an initial state is within about two of the state's deviations


@dataclass(frozen=True, eq=False)
class Prior:
    """θ = mean + width z with z ~ N(0, 1 / precision), and x₀ ~ N(start, 1 / start_precision)."""

    mean: Array  # (p,)
    width: Array  # (p,); 0 for an entry that is fixed
    groups: Array  # (p,): entries with the same label above 0 share a precision that is learnt
    precision: Array  # (p,)
    start: Array  # (states,)
    start_precision: Array  # (states,)
    damping: float = 1.0  # where Levenberg and Marquardt's method has got to

    def deviations(self, network: Network) -> Array:
        """z `(p,)`."""
        return (network.parameters - self.mean) / np.where(self.width > 0, self.width, np.inf)

    def penalty(self, estimate: Estimate) -> float:
        starts = self.start_precision * (estimate.starts - self.start) ** 2
        return float(self.precision @ self.deviations(estimate.network) ** 2 + starts.sum())


def prior_of(estimate: Estimate) -> Prior:
    """The prior of a standardised `estimate`: its linear part stays, and its units are small."""
    network = estimate.network
    states, linear = network.states, network.width
    steps = np.diff(estimate.visited, axis=0)
    steps[estimate.segments.edges[1:-1] - 1] = 0
    width, mean = np.ones_like(network.outer), np.zeros_like(network.outer)
    width[:states] = np.clip(steps.std(axis=0), SLOWEST_RATE, 1)[:, None]
    width[:, :linear] *= K("lin", LINEAR_WIDTH)
    mean[:, :linear] = network.outer[:, :linear]
    groups = np.zeros(network.outer.shape, int)
    groups[:states, linear:], groups[states:, linear:] = 1, 2
    zeros = np.zeros(network.inner.shape, int)
    return Prior(
        joined(zeros, mean),
        joined(zeros + K("wsd", 1.0), width) * network.free,
        joined(zeros, groups) * network.free,
        np.ones(len(network.free)),
        np.zeros(states),
        np.full(states, START_PRECISION),
    )

# %%
class Normal(NamedTuple):
    """JᵀWJ and JᵀWe, in z and in the initial state of each segment."""

    gram: Array  # (p, p)
    gradient: Array  # (p,)
    cross: Array  # (segments, states, p)
    start_grams: Array  # (segments, states, states)
    start_gradients: Array  # (segments, states)


def _blocks(estimate: Estimate) -> Iterator[tuple[int, slice, Array]]:
    """The blocks of the Jacobian of the innovations."""
    segments = estimate.segments
    blocks = jacobian(estimate.network, estimate.trace, segments.edges)
    if not segments.weighting:
        return blocks
    owners, parts, rows = zip(*blocks)
    white = segments.weighting(np.concatenate(rows).T).T.astype(np.float32, order="C")
    return ((owner, part, white[part]) for owner, part in zip(owners, parts))

# %%
ROWS_PER_PARAMETER = 6  # in the Gram matrix, which only shapes the step; the gradient has all rows
FIRST_ROWS = 16  # of a segment are always among them, since they tell its initial state


def _sampled(rows: Array, weights: Array, share: float, rng: np.random.Generator) -> Array:
    """`weights` `(m, L)` with all but about this `share` at 0. Large `rows` are likelier to stay."""
    sizes = np.einsum("mlp,mlp->ml", rows, rows) * weights
    usual = sizes.sum() / max(np.count_nonzero(weights), 1) + TINY
    chances = np.minimum(share * (1 + sizes / usual) / 2, 1)
    chances[:FIRST_ROWS] = 1
    return weights * (rng.random(weights.shape) < chances) / chances


def normal_equations(
    estimate: Estimate, weights: Array, width: Array, rng: np.random.Generator, dtype: type
) -> Normal:
    """The equations for errors with these `weights` `(n, L)`; the Gram product is in `dtype`."""
    size, (count, states) = len(width), estimate.starts.shape
    live = np.r_[np.flatnonzero(width), size : size + states]
    share = max(ROWS_PER_PARAMETER * len(live), LEAST_SAMPLE) / estimate.segments.counts.sum()
    pulls = (weights * estimate.errors).astype(np.float32)
    gradients = np.zeros((count, len(live)))
    with_starts = np.zeros((count, states, len(live)))
    kept = []
    for segment, part, block in _blocks(estimate):
        own = (_sampled(block, weights[part], share, rng) if share < 1 else weights[part]).ravel()
        rows = block.reshape(len(own), -1)
        gradients[segment] += (pulls[part].ravel() @ rows)[live]
        rows = rows[own > 0].take(live, axis=1) * np.sqrt(own[own > 0]).astype(dtype)[:, None]
        with_starts[segment] += rows[:, -states:].T @ rows
        kept.append(rows)
    rows = np.concatenate(kept)
    width = width[width > 0]
    p = len(width)
    return Normal(
        (rows.T @ rows)[:p, :p] * np.outer(width, width),
        gradients[:, :p].sum(axis=0) * width,
        with_starts[:, :, :p] * width,
        with_starts[:, :, p:],
        gradients[:, p:],
    )

# %%
def _eliminated(normal: Normal, start_diagonal: Array) -> tuple[Array, Array, Array]:
    """The Schur complement `(p, p)`; and for each initial state, its covariance and its slope by z."""
    covariances = np.linalg.inv(normal.start_grams + np.diag(start_diagonal))
    slopes = covariances @ normal.cross
    return normal.gram - np.tensordot(normal.cross, slopes, [(0, 1), (0, 1)]), covariances, slopes


PRECISIONS = 0.01, 1e3  # beyond these a learnt prior does nothing, or everything
COMMON_START = 0.1  # the weight, in segments, of the belief that initial states differ widely
ROUNDING = 2e-6  # of its diagonal: the error of a Gram matrix in single precision


def _learnt(prior: Prior, estimate: Estimate, normal: Normal) -> Prior:
    """`prior` with the scales that make the data likeliest: one round of MacKay's updates."""
    gram, covariances, _ = _eliminated(normal, prior.start_precision)
    live = prior.width > 0
    precision = prior.precision.copy()
    factor, has_failed = lapack.dpotrf(gram + np.diag(precision[live] + ROUNDING * gram.diagonal()))
    if not has_failed:
        determined = np.zeros(len(live))  # the share of each entry that the data decide
        determined[live] = 1 - precision[live] * (lapack.dtrtri(factor)[0] ** 2).sum(axis=1)
        squares = prior.deviations(estimate.network) ** 2
        ratios = [np.bincount(prior.groups, each) + 1 for each in (determined, squares)]
        learnt = np.clip(ratios[0] / ratios[1], *PRECISIONS)
        precision = np.where(prior.groups > 0, learnt[prior.groups], precision)
    if len(estimate.starts) == 1:
        return replace(prior, precision=precision)
    count = len(estimate.starts) + COMMON_START
    start = estimate.starts.sum(axis=0) / count
    scatter = (estimate.starts - start) ** 2 + np.einsum("kii->ki", covariances)
    spread = (scatter.sum(axis=0) + COMMON_START) / count
    return replace(prior, precision=precision, start=start, start_precision=1 / spread)

# %%
class Likelihood(NamedTuple):
    """Σ N log(mean loss) / τ over the outputs: minus twice the logarithm, but for a constant."""

    knee: Array  # (L,)
    tau: float  # so many neighbouring errors count as one

    @classmethod
    def of(cls, estimate: Estimate) -> "Likelihood":
        errors, seen = estimate.errors, estimate.segments.seen
        tau = np.mean([correlation_time(e[s]) for e, s in zip(errors.T, seen.T) if s.any()] or 1)
        return cls(knees(errors, seen), float(tau) ** K("taus", 1))

    def variances(self, estimate: Estimate) -> Array:
        return losses(estimate.errors, self.knee).sum(axis=0) / estimate.segments.counts + TINY

    def cost(self, estimate: Estimate) -> float:
        return float(estimate.segments.counts @ np.log(self.variances(estimate))) / self.tau

    def weights(self, estimate: Estimate) -> Array:
        """The weight `(n, L)` of each squared error near `estimate`."""
        trusted = estimate.segments.seen * credence(estimate.errors, self.knee)
        return trusted / (self.variances(estimate) * self.tau)

# %%
LONGEST_POLE = 3  # times the longest segment: a slower pole of a linear model is an integrator
START_DAMPING = 0.1  # of that of the parameters, shared among the segments


def _moved(
    estimate: Estimate, prior: Prior, normal: Normal, damping: float, rounding: float
) -> Estimate:
    """The estimate after the step with this `damping`, in the units of the prior's precisions."""
    network, live = estimate.network, prior.width > 0
    start_damping = START_DAMPING * damping / len(estimate.starts)
    gram, covariances, slopes = _eliminated(normal, prior.start_precision + start_damping)
    start_pulls = normal.start_gradients - prior.start_precision * (estimate.starts - prior.start)
    pull = normal.gradient - (prior.precision * prior.deviations(network))[live]
    pull -= np.tensordot(start_pulls, slopes, 2)
    diagonal = prior.precision[live] + damping + rounding * normal.gram.diagonal()
    step = solve_damped(gram, diagonal, pull)
    parameters = network.parameters
    parameters[live] += prior.width[live] * step
    network = network.at(parameters)
    if not network.units:  # no limits will hold its states
        own = slice(network.integrators, network.states)
        slowest = LONGEST_POLE * estimate.segments.longest
        network.outer[own, own] = stabilised(network.outer[own, own], slowest)
    shifts = np.einsum("kab,kb->ka", covariances, start_pulls) - slopes @ step
    return Estimate(network, estimate.starts + shifts, estimate.segments)

# %%
SCHEDULES = Schedule((4,) * 12, drop=8), Schedule((4,) * 12, drop=3)  # without units, and with
SINGLE_DAMPING = 1e-4  # above it the damping hides the rounding of single precision
REVIEW = 5  # steps between two updates of the prior's scales, the knee and τ
CONVERGED = 1e-4, 0.02  # a bold step that gains less of the mean loss, or less cost, is idle,
IDLE_STEPS = 3  # and so many in a row end a fit
BOLD = 0.1  # a step with less damping


def steps(estimate: Estimate, prior: Prior) -> Iterator[tuple[Estimate, Prior]]:
    """The estimate and its prior after each step of Levenberg and Marquardt, until none helps."""

    def trial(normal: Normal, rounding: float, damping: float) -> tuple[float, Estimate]:
        moved = _moved(estimate, prior, normal, damping * independent, rounding)
        return cost - likelihood.cost(moved) - prior.penalty(moved), moved

    rng = np.random.default_rng(0)
    number = idle = 0
    while idle < IDLE_STEPS:
        if number % REVIEW == 0:
            likelihood = Likelihood.of(estimate)
            independent = estimate.segments.counts.sum() / likelihood.tau
        dtype, rounding = (np.float32, ROUNDING) if prior.damping > SINGLE_DAMPING else (float, 0)
        normal = normal_equations(estimate, likelihood.weights(estimate), prior.width, rng, dtype)
        if not all(np.isfinite(each).all() for each in normal):
            return
        if (number := number + 1) % REVIEW == 0:
            with suppress(LinAlgError):
                prior = _learnt(prior, estimate, normal)
        cost = likelihood.cost(estimate) + prior.penalty(estimate)
        schedule = SCHEDULES[estimate.network.units > 0]
        gain, best, damping = damped_step(partial(trial, normal, rounding), prior.damping, schedule)
        if best is None:
            return
        is_idle = gain < max(CONVERGED[0] * independent, CONVERGED[1]) and damping < BOLD
        idle = idle + 1 if is_idle else 0
        estimate, prior = best, replace(prior, damping=damping)
        yield estimate, prior
