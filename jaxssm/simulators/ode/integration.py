"""Solving the rate equations from one break to the next. Importing this loads Diffrax.

The solver's own time runs from 0 to 1 over the stretch, so that gradients reach its ends too.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxssm.reactions.entries import LANES
from jaxssm.reactions.expressions import TIME, evaluate, names
from jaxssm.reactions.intervals import bounds
from jaxssm.reactions.network import Network
from jaxssm.runtime.arrays import Array, as_float, float_type
from jaxssm.simulators.ode.rosenbrock import Rodas
from jaxssm.simulators.protocol import Failure, Scope, Window
from jaxssm.simulators.shared import continuous

# In each of these parts of a step, a hazard must stay this close to the step's chord.
_PARTS = 8
_CHORD_TOLERANCE = 0.02
# Growth past this counts as overflow, which leaves the solver's sums some room.
_LARGEST = {np.dtype(np.float32): 1e34, np.dtype(np.float64): 1e300}


class _Stretch(NamedTuple):
    """One lane's traced values, for the time from one break to the next."""

    scope: Scope
    window: Window
    begin: Array
    length: Array

    def at(self, share: Array) -> dict[str, Array]:
        """Returns `t` and the covariates at a `share` of the way through the stretch.

        The time is kept just inside the ends, since at an end a hazard may have switched already.
        """
        margin, elapsed = jnp.minimum(2 * self.resolution, self.length / 2), share * self.length
        inside = lax.stop_gradient(jnp.clip(elapsed, margin, self.length - margin))
        # The last term is zero, but carries the derivatives.
        return self.window.at(self.begin + inside + (elapsed - lax.stop_gradient(elapsed)))

    @property
    def resolution(self) -> Array:
        """This is the rounding error of the time `t`."""
        ends = self.window.begin[TIME], self.window.finish[TIME]
        return _eps() * jnp.maximum(*map(jnp.abs, ends))


@dataclass(frozen=True)
class RateEquations:
    """The equations for a vector of all species and tallies, and how well to solve them."""

    network: Network
    rtol: float
    atol: float
    max_steps: int
    stiff: bool

    def amounts(self, y: Array) -> Array:
        """Sets overshoots below zero to zero, unless fluxes take them past the tolerance."""
        overshot = (y < 0) & (y > -10 * self.atol) if self.network.has_fluxes else y < 0
        return jnp.where(overshot, 0, y)

    def scope(self, share: Array, y: Array, stretch: _Stretch) -> dict[str, Array]:
        """Returns the values of all names at the solver's time `share` and state `y`."""
        return {**stretch.scope, **self.by_name(self.amounts(y)), **stretch.at(share)}

    def by_name(self, y: Array) -> dict[str, Array]:
        """Splits the vector, whose lanes come last if it has any, into the species and tallies."""
        found, first = {}, 0
        for name in self.network.counted:
            shape = self.network.shape(name)
            found[name] = y[first : first + math.prod(shape)].reshape(shape + y.shape[1:])
            first += math.prod(shape)
        return found

    def vector(self, values: Scope) -> Array:
        """Joins one lane's species and tallies."""
        parts = (jnp.broadcast_to(values[n], self.network.shape(n)) for n in self.network.counted)
        return jnp.concatenate([as_float(part).ravel() for part in parts])

    def slope(self, share: Array, y: Array, stretch: _Stretch) -> Array:
        """Returns dy/d(share), which is S h(y) times the length of the stretch."""

        def plain(y: Array) -> Array:
            hazards = continuous.hazards(self.network, self.scope(share, y, stretch))
            return stretch.length * self._change_per_amount(hazards, signed=True)

        # A trial step that overflows is rejected, but would still turn the gradient into NaN.
        rough = lax.stop_gradient(plain(y))
        finite = jnp.isfinite(rough).all() & jnp.isfinite(y).all()
        return jnp.where(finite, plain(jnp.where(finite, y, 1)), rough)

    def judge(
        self, first: Array, last: Array, y0: Array, y1: Array, error: Array, stretch: _Stretch
    ) -> tuple[Array, Array]:
        """Returns a step's error as a share of what is allowed, and its status if it is taken."""
        # The larger amounts are used, since a pulse may act on a species that has just appeared.
        larger = jnp.maximum(y0, y1)
        if self.network.has_fluxes:
            larger = jnp.where(jnp.abs(y1) > jnp.abs(y0), y1, y0)
        scope = self.scope(last, larger, stretch)
        span = (last - first) * stretch.length
        rounding = self._rounding(scope, stretch)
        noise = self._change_per_amount(self._hazards(rounding, scope), signed=False) * span
        if self.network.has_fluxes:
            # Where terms cancel, an amount near zero cannot be held to a relative tolerance.
            before = self.scope(first, y0, stretch)
            sizes = [evaluate(continuous.gross(r.law), before) for r in self.network.reactions]
            noise += (
                _eps()
                * jnp.nan_to_num(self._change_per_amount(sizes, signed=False), posinf=0)
                * span
            )
        rtol = max(self.rtol, 2 * _eps())
        allowed = self.atol + rtol * jnp.maximum(jnp.abs(y0), jnp.abs(y1)) + noise
        excess = jnp.nan_to_num(jnp.abs(error) / allowed, nan=jnp.inf).max()
        deviations = self._hazards(
            self._chord_deviations(first, last, scope, stretch, rounding), scope
        )
        unseen = (self._change_per_amount(deviations, signed=False) * span > allowed).any()
        # An excess of 16 about halves the step.
        excess = jnp.maximum(excess, jnp.where(unseen, 16, 0))

        sound = (jnp.abs(y1) < _LARGEST[float_type()]).all()
        status = continuous.faults(
            self.network,
            self.scope(last, jnp.where(sound, y1, y0), stretch),
            lambda amount: 100 * (self.atol + rtol * amount),
            rounding,
        )
        return excess, Failure.OVERFLOW.first([~sound], status)

    def _depends_on_time(self) -> list[bool]:
        clocks = {TIME, *self.network.covariates}
        return [bool(clocks & set(names(r.law))) for r in self.network.reactions]

    def _rounding(self, scope: Scope, stretch: _Stretch) -> list[Array]:
        """Returns each law's rounding error. Near a zero of `1 + cos(t)`, that is all of it."""
        across = _at_times(scope, stretch.at(np.array([0, 0.382, 0.707, 1], float_type())))
        share = 4 * _eps() + jnp.minimum(stretch.resolution / stretch.length, 1e-3)
        return [
            share * jnp.nan_to_num(jnp.abs(evaluate(r.law, across)), posinf=0).max(axis=-1)
            if timed
            else as_float(0)
            for r, timed in zip(self.network.reactions, self._depends_on_time(), strict=True)
        ]

    def _chord_deviations(
        self, first: Array, last: Array, scope: Scope, stretch: _Stretch, rounding: list[Array]
    ) -> list[Array]:
        """Bounds how far each law may stray from its chord, by interval arithmetic.

        The solver's estimate of its error is blind to a pulse between the times that it samples.
        """
        shares = np.linspace(0, 1, _PARTS + 1, dtype=float_type())
        edges = stretch.at(first + (last - first) * shares)
        ranges = {name: _interval_ranges(values) for name, values in edges.items()}
        found = [as_float(0)] * len(rounding)
        for j in np.flatnonzero(self._depends_on_time()):
            law = self.network.reactions[j].law
            values = evaluate(law, _at_times(scope, edges))
            begin, end = values[..., :1], values[..., -1:]
            below, above = _interval_ranges(begin + (end - begin) * shares)
            low, high = bounds(law, _at_times(scope, {}), ranges)
            slack = _CHORD_TOLERANCE * jnp.maximum(jnp.abs(begin), jnp.abs(end))[..., 0]
            found[j] = jnp.maximum(high - above, below - low).max(axis=-1) - slack - rounding[j]
        return found

    def _hazards(self, laws: list[Array], scope: Scope) -> list[Array]:
        """Returns the hazards with `laws` for those that depend on time, and 0 for the others."""
        if self.network.has_fluxes:
            return [jnp.where(law > 0, law, 0) for law in laws]
        return [
            continuous.hazard(r, law, scope) if timed else as_float(0)
            for r, law, timed in zip(
                self.network.reactions, laws, self._depends_on_time(), strict=True
            )
        ]

    def _change_per_amount(self, hazards: list[Array], signed: bool) -> Array:
        """Returns S h for the stoichiometry S, or |S| h if not `signed`."""
        hazards = self.network.full(hazards, ())
        return self.vector(self.network.net(hazards) if signed else self.network.net(hazards, abs))


class _Controller(diffrax.AbstractStepSizeController):
    """Sets the steps by `RateEquations.judge`. Its state is the lane's status."""

    equations: RateEquations

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def init(self, terms: Any, t0: Array, t1: Array, *_: Any) -> tuple[Array, Array]:
        return t1, jnp.zeros((), np.int32)

    def adapt_step_size(
        self,
        first: Array,
        last: Array,
        y0: Array,
        y1: Array,
        stretch: _Stretch,
        error: Array,
        order: Array,
        status: Array,
    ) -> tuple[Any, ...]:
        excess, failure = self.equations.judge(
            *lax.stop_gradient((first, last, y0, y1, error, stretch))
        )
        # No step is short enough for a hazard that jumps, so the shortest is taken on trust.
        shortest = 4 * _eps() * first + 1e-30
        # Diffrax does not let a step end this close to the finish.
        near_end = 1 - first < 256 * _eps()
        keep = (excess <= 1) | (last - first < 2 * shortest) | near_end | (status != 0)
        status = jnp.where(keep & (status == 0), failure, status)
        size = (last - first) * jnp.clip(0.9 * excess ** (-1 / order), 0.1, 8)
        size = jnp.where(status == 0, jnp.maximum(size, shortest), 1)
        begin = jnp.where(keep, last, first)
        return keep, begin, begin + size, False, status, diffrax.RESULTS.successful


def integrate(
    equations: RateEquations, scope: Scope, window: Window, begin: Array, end: Array
) -> tuple[dict[str, Array], Array, Array]:
    """Returns each lane's species and tallies at `end`, its status and its number of steps."""

    def solve(scope: Scope, begin: Array, end: Array) -> tuple[Array, Array, Array]:
        y0 = equations.vector(scope)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(equations.slope),
            Rodas() if equations.stiff else diffrax.Tsit5(),
            t0=as_float(0),
            t1=as_float(1),
            dt0=None,
            y0=y0,
            args=_Stretch(scope, window, begin, end - begin),
            saveat=diffrax.SaveAt(t1=True, controller_state=True),
            stepsize_controller=_Controller(equations),
            max_steps=equations.max_steps,
            throw=False,
        )
        y1 = solution.ys[0]
        # Well below zero, a step that was taken on trust has gone wrong.
        went_negative = (
            y1.min() < -max(1e-3, equations.rtol) * jnp.maximum(y0, y1).max() - 10 * equations.atol
        )
        went_negative &= not equations.network.has_fluxes
        failed = (solution.result != diffrax.RESULTS.successful) | went_negative
        status = Failure.EXHAUSTED.first([failed], solution.controller_state)
        return equations.amounts(y1), status, as_float(solution.stats["num_steps"])

    amounts, status, steps = jax.vmap(solve, in_axes=-1, out_axes=-1)(scope, begin, end)
    return equations.by_name(amounts), status, steps


def _at_times(scope: Scope, times: Scope) -> dict[str, Array]:
    """Returns one lane's scope, with several times as its lanes."""
    return {**scope, **times, LANES: np.zeros(1)}


def _interval_ranges(edges: Array) -> tuple[Array, Array]:
    """Returns the lower and the higher value of each pair of neighbours in `edges`."""
    return jnp.minimum(edges[..., :-1], edges[..., 1:]), jnp.maximum(
        edges[..., :-1], edges[..., 1:]
    )


def _eps() -> float:
    return float(jnp.finfo(float_type()).eps)
