"""The Kalman filter, as a filter whose one particle is a mean and a factored covariance."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from jaxssm.filters.protocol import Filter, ParticleState, Step, StepInputs, Summary
from jaxssm.filters.resampling import unchanged
from jaxssm.models.linear_gaussian_model import LinearProcess, is_covariance
from jaxssm.models.shared.process import Process
from jaxssm.observations.rows import Row
from jaxssm.runtime.arrays import Array, Tree, take
from jaxssm.runtime.errors import ModelError
from jaxssm.runtime.numerics.factored import Factored, condition, is_packed
from jaxssm.simulators.protocol import Failure, Moved


class _Belief(NamedTuple):
    mean: Array
    # The covariance, as `Factored.packed` gives it.
    factors: Array


@dataclass(frozen=True)
class Kalman(Filter):
    """The exact and differentiable likelihood of a `LinearGaussianModel`."""

    particles: int = field(default=1, init=False, repr=False)

    def resized(self, particles: int) -> Self:
        return self

    def is_noisy(self, process: Process) -> bool:
        return False

    def check(self, process: Process, rows: Row) -> None:
        if not process.linear_gaussian:
            raise ModelError("Kalman() needs a LinearGaussianModel. Use Bootstrap(particles).")

    def start(self, inputs: StepInputs) -> Step:
        start = jax.vmap(_linear(inputs.process).system.start, axis_size=inputs.stream.shape[0])
        mean, covariance = start(inputs.params)
        valid = jax.vmap(is_covariance)(covariance) & jnp.isfinite(mean).all(axis=1)
        belief, status = _Belief(mean, _packed(covariance)), Failure.INITIAL.first([~valid])
        return _step(belief, status, jnp.zeros(len(status)))

    def step(self, inputs: StepInputs, particle_state: ParticleState) -> Step:
        process, row = _linear(inputs.process), inputs.row
        values = jnp.stack([row.cells[column].value for column in process.columns])
        present = jnp.stack([row.cells[column].present for column in process.columns])

        def one(params: Tree, belief: _Belief) -> tuple[_Belief, Array, Array]:
            matrix, offset, noise = process.system.move(params, row.window.duration)
            mean = matrix @ belief.mean + offset
            state = Factored.unpacked(belief.factors).mapped(matrix, Factored.of(noise))
            moved = is_covariance(noise) & jnp.isfinite(mean + state.diagonal).all()
            matrix, offset, noise = process.system.see(params)
            # A missing cell is given no variance, so it is passed over.
            matrix = jnp.where(present[:, None], matrix, 0)
            masked = jnp.where(present[:, None] & present, noise, 0)
            residual = jnp.where(present, values - offset - matrix @ mean, 0)
            found = condition(state, state.mapped(matrix, Factored.of(masked)), residual)
            variances = jnp.where(present, found.variances, 1)
            terms = (found.innovations * lax.rsqrt(variances)) ** 2 + jnp.log(
                2 * math.pi * variances
            )
            log_density = -jnp.where(present, terms, 0).sum() / 2
            seen = is_covariance(noise) & (log_density < jnp.inf)
            status = Failure.COLUMN.first([~seen], Failure.TRANSITION.first([~moved]))
            return _Belief(mean + found.shift, found.covariance.packed()), status, log_density

        # An accelerator would otherwise multiply in fewer bits than float32 has.
        with jax.default_matmul_precision("highest"):
            belief, status, log_density = jax.vmap(one)(
                inputs.params, _upgraded(take(particle_state.state, np.s_[:, 0]))
            )
        return _step(
            belief,
            status,
            particle_state.log_weights[:, 0] + log_density,
            particle_state.log_weights > -jnp.inf,
        )

    def summarise(
        self, process: Process, particle_state: ParticleState, levels: Array
    ) -> dict[str, Summary]:
        mean, factors = take(particle_state.state, 0)
        sd = jnp.sqrt(Factored.unpacked(factors).diagonal)
        means, sds, quantiles = map(process.visible, (mean, sd, mean + sd * ndtri(levels)[:, None]))
        return {name: Summary(means[name], sds[name], quantiles[name]) for name in means}

    def trace_back(
        self, inputs: StepInputs, states: Tree, ancestor_indices: Array, last: ParticleState
    ) -> Tree:
        """Backward sampling, which is exact."""
        system, durations = _linear(inputs.process).system, inputs.row.window.duration

        def path(params: Tree, key: Array, beliefs: _Belief) -> Array:
            def back(later: Array, earlier: tuple[Array, _Belief, Array]) -> tuple[Array, Array]:
                key, (mean, factors), duration = earlier
                matrix, offset, noise = system.move(params, duration)
                # Where the move has no noise, the later state's rounding would be magnified. So
                # that state is taken as seen through a noise a little larger than its rounding.
                blur = 4 * jnp.finfo(mean.dtype).eps * (jnp.abs(later) + jnp.abs(offset))
                blurring = Factored(jnp.eye(len(mean)), blur**2)
                key, blur_key = jax.random.split(key)
                residual = later - matrix @ mean - offset + blurring.draw(blur_key)
                now = Factored.unpacked(factors)
                moved = now.mapped(matrix, Factored.of(noise))
                moved = moved.mapped(jnp.eye(len(mean)), blurring)
                found = condition(now, moved, residual)
                state = mean + found.shift + found.covariance.draw(key)
                state = jnp.where(duration > 0, state, later)
                return state, state

            keys = jax.random.split(key, len(durations))
            final = beliefs.mean[-1] + Factored.unpacked(beliefs.factors[-1]).draw(keys[-1])
            before = (keys[:-1], take(beliefs, np.s_[:-1]), durations[1:])
            return jnp.concatenate([lax.scan(back, final, before, reverse=True)[1], final[None]])

        keys = inputs.stream.jax_keys("path")[:, 0]
        return jax.vmap(path, (0, 0, 1), 1)(inputs.params, keys, take(states, np.s_[:, :, 0]))[
            :, :, None
        ]


def _linear(process: Process) -> LinearProcess:
    assert isinstance(process, LinearProcess)
    return process


@jax.vmap
def _packed(covariance: Array) -> Array:
    return Factored.of(covariance).packed()


def _upgraded(beliefs: _Belief) -> _Belief:
    """Older saved results and checkpoints hold plain covariances in place of the factors."""
    current, saved = is_packed(beliefs.factors), lax.stop_gradient(beliefs.factors)
    factors = lax.cond(current.all(), lambda: saved, lambda: _packed(saved))
    return beliefs._replace(factors=jnp.where(current[:, None, None], beliefs.factors, factors))


def _step(belief: _Belief, status: Array, log_weights: Array, live: Array = None) -> Step:
    belief, status, log_weights = jax.tree.map(lambda a: a[:, None], (belief, status, log_weights))
    live = jnp.ones(status.shape, bool) if live is None else live
    return Step.of(Moved(belief, status), log_weights, unchanged(live), live)
