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


class _Gaussian(NamedTuple):
    """The filtering distribution of the state."""

    mean: Array
    # This is the covariance, as `Factored.packed` gives it.
    factors: Array


@dataclass(frozen=True)
class Kalman(Filter):
    """The Kalman filter, for the exact and differentiable likelihood of a `LinearGaussianModel`.

    It takes no arguments, and its `particles` is always 1. Smoothed paths are drawn exactly, by
    forward filtering and backward sampling.

    References:
        Kalman (1960). A new approach to linear filtering and prediction problems. Journal of Basic
            Engineering 82.

        Carter and Kohn (1994). On Gibbs sampling for state space models. Biometrika 81.
    """

    particles: int = field(default=1, init=False, repr=False)

    def resized(self, particles: int) -> Self:
        return self

    def is_noisy(self, process: Process) -> bool:
        return False

    def check(self, process: Process, rows: Row) -> None:
        if not process.linear_gaussian:
            raise ModelError("Kalman() needs a LinearGaussianModel. Use Bootstrap(particles).")

    def start(self, inputs: StepInputs) -> Step:
        """Returns the mean and the factored covariance of the initial state."""
        start = jax.vmap(_as_linear(inputs.process).system.start, axis_size=inputs.stream.shape[0])
        mean, covariance = start(inputs.params)
        valid = jax.vmap(is_covariance)(covariance) & jnp.isfinite(mean).all(axis=1)
        gaussian, status = _Gaussian(mean, _packed(covariance)), Failure.INITIAL.first([~valid])
        return _as_step(gaussian, status, jnp.zeros(len(status)))

    def step(self, inputs: StepInputs, particle_state: ParticleState) -> Step:
        """Predicts and updates the state, and weighs by the density of the innovations."""
        process, row = _as_linear(inputs.process), inputs.row
        values = jnp.stack([row.cells[column].value for column in process.columns])
        present = jnp.stack([row.cells[column].present for column in process.columns])

        def predict_and_update(params: Tree, gaussian: _Gaussian) -> tuple[_Gaussian, Array, Array]:
            matrix, offset, noise = process.system.move(params, row.window.duration)
            mean = matrix @ gaussian.mean + offset
            state = Factored.unpacked(gaussian.factors).mapped(matrix, Factored.of(noise))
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
            valid_update = is_covariance(noise) & (log_density < jnp.inf)
            status = Failure.COLUMN.first([~valid_update], Failure.TRANSITION.first([~moved]))
            return _Gaussian(mean + found.shift, found.covariance.packed()), status, log_density

        # An accelerator would otherwise multiply in fewer bits than float32 has.
        with jax.default_matmul_precision("highest"):
            gaussian, status, log_density = jax.vmap(predict_and_update)(
                inputs.params, _upgraded(take(particle_state.state, np.s_[:, 0]))
            )
        return _as_step(
            gaussian,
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
        """Draws one smoothed path per run by backward sampling, which is exact."""
        system, durations = _as_linear(inputs.process).system, inputs.row.window.duration

        def path(params: Tree, key: Array, gaussians: _Gaussian) -> Array:
            def step_back(
                later: Array, earlier: tuple[Array, _Gaussian, Array]
            ) -> tuple[Array, Array]:
                """Draws x_t from p(x_t | x_(t+1), y_1..t)."""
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
            final = gaussians.mean[-1] + Factored.unpacked(gaussians.factors[-1]).draw(keys[-1])
            before = (keys[:-1], take(gaussians, np.s_[:-1]), durations[1:])
            return jnp.concatenate(
                [lax.scan(step_back, final, before, reverse=True)[1], final[None]]
            )

        keys = inputs.stream.jax_keys("path")[:, 0]
        return jax.vmap(path, (0, 0, 1), 1)(inputs.params, keys, take(states, np.s_[:, :, 0]))[
            :, :, None
        ]


def _as_linear(process: Process) -> LinearProcess:
    assert isinstance(process, LinearProcess)
    return process


@jax.vmap
def _packed(covariance: Array) -> Array:
    """Factors each run's covariance, and packs the factors into one array."""
    return Factored.of(covariance).packed()


def _upgraded(gaussians: _Gaussian) -> _Gaussian:
    """Factors the plain covariances that older saved results and checkpoints hold."""
    current, saved = is_packed(gaussians.factors), lax.stop_gradient(gaussians.factors)
    factors = lax.cond(current.all(), lambda: saved, lambda: _packed(saved))
    return gaussians._replace(factors=jnp.where(current[:, None, None], gaussians.factors, factors))


def _as_step(gaussian: _Gaussian, status: Array, log_weights: Array, live: Array = None) -> Step:
    """Wraps each run's Gaussian as the `Step` of a filter with one particle."""
    gaussian, status, log_weights = jax.tree.map(
        lambda a: a[:, None], (gaussian, status, log_weights)
    )
    live = jnp.ones(status.shape, bool) if live is None else live
    return Step.of(Moved(gaussian, status), log_weights, unchanged(live), live)
