"""The Kalman filter, as a filter whose one particle is a mean and a covariance."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve
from jax.scipy.special import ndtri

from jaxssm.filters.protocol import Cloud, Filter, Stage, Step, Summary
from jaxssm.filters.resampling import unchanged
from jaxssm.models.linear_gaussian import LinearProcess, draw_gaussian, is_covariance, standardised
from jaxssm.models.protocol import Process
from jaxssm.models.rows import Row
from jaxssm.runtime.arrays import Array, Tree, take
from jaxssm.runtime.errors import ModelError
from jaxssm.runtime.gaussian import masked_cholesky, masked_log_density
from jaxssm.simulators.protocol import Moved, Trouble


class _Belief(NamedTuple):
    mean: Array
    covariance: Array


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

    def start(self, stage: Stage) -> Step:
        start = jax.vmap(_linear(stage.process).system.start, axis_size=stage.stream.shape[0])
        belief = _Belief(*start(stage.params))
        status = Trouble.INITIAL.first([~jax.vmap(is_covariance)(belief.covariance)])
        return _step(belief, status, jnp.zeros(len(status)))

    def step(self, stage: Stage, cloud: Cloud) -> Step:
        process, row = _linear(stage.process), stage.row
        values = jnp.stack([row.cells[column].value for column in process.columns])
        present = jnp.stack([row.cells[column].present for column in process.columns])

        def one(params: Tree, belief: _Belief) -> tuple[_Belief, Array, Array]:
            matrix, offset, noise = process.system.move(params, row.window.duration)
            mean = matrix @ belief.mean + offset
            covariance = matrix @ belief.covariance @ matrix.T + noise
            moved = is_covariance(noise) & jnp.isfinite(mean).all()
            matrix, offset, noise = process.system.see(params)
            matrix = jnp.where(present[:, None], matrix, 0)
            residual = jnp.where(present, values - offset - matrix @ mean, 0)
            total = matrix @ covariance @ matrix.T + noise
            log_density = masked_log_density(residual, total, present)
            gain = cho_solve((masked_cholesky(total, present), True), matrix @ covariance).T
            # Joseph's form stays positive in float32, where a vague start dwarfs the noise.
            kept = jnp.eye(len(mean)) - gain @ matrix
            covariance = kept @ covariance @ kept.T + gain @ noise @ gain.T
            seen = is_covariance(noise) & (log_density < jnp.inf)
            status = Trouble.COLUMN.first([~seen], Trouble.TRANSITION.first([~moved]))
            return (
                _Belief(mean + gain @ residual, (covariance + covariance.T) / 2),
                status,
                log_density,
            )

        # An accelerator would otherwise multiply in fewer bits than float32 has.
        with jax.default_matmul_precision("highest"):
            belief, status, log_density = jax.vmap(one)(
                stage.params, take(cloud.state, np.s_[:, 0])
            )
        return _step(
            belief, status, cloud.log_weights[:, 0] + log_density, cloud.log_weights > -jnp.inf
        )

    def summarise(self, process: Process, cloud: Cloud, levels: Array) -> dict[str, Summary]:
        mean, sd = cloud.state.mean[0], jnp.sqrt(jnp.diag(cloud.state.covariance[0]))
        means, sds, quantiles = map(process.visible, (mean, sd, mean + sd * ndtri(levels)[:, None]))
        return {name: Summary(means[name], sds[name], quantiles[name]) for name in means}

    def trace_back(self, stages: Stage, states: Tree, parents: Array, last: Cloud) -> Tree:
        """Backward sampling, which is exact."""
        system, durations = _linear(stages.process).system, stages.row.window.duration

        def path(params: Tree, key: Array, beliefs: _Belief) -> Array:
            def back(later: Array, earlier: tuple[Array, _Belief, Array]) -> tuple[Array, Array]:
                key, (mean, covariance), duration = earlier
                matrix, offset, noise = system.move(params, duration)
                sd, correlation = standardised(matrix @ covariance @ matrix.T + noise)
                inverse = jnp.linalg.pinv(correlation, hermitian=True) / jnp.outer(sd, sd)
                gain = covariance @ matrix.T @ inverse
                kept = jnp.eye(len(mean)) - gain @ matrix
                centre = mean + gain @ (later - matrix @ mean - offset)
                state = draw_gaussian(
                    key, centre, kept @ covariance @ kept.T + gain @ noise @ gain.T
                )
                state = jnp.where(duration > 0, state, later)
                return state, state

            keys = jax.random.split(key, len(durations))
            final = draw_gaussian(keys[-1], *take(beliefs, -1))
            before = (keys[:-1], take(beliefs, np.s_[:-1]), durations[1:])
            return jnp.concatenate([lax.scan(back, final, before, reverse=True)[1], final[None]])

        keys = stages.stream.jax_keys("path")[:, 0]
        return jax.vmap(path, (0, 0, 1), 1)(stages.params, keys, take(states, np.s_[:, :, 0]))[
            :, :, None
        ]


def _linear(process: Process) -> LinearProcess:
    assert isinstance(process, LinearProcess)
    return process


def _step(belief: _Belief, status: Array, log_weights: Array, live: Array = None) -> Step:
    belief, status, log_weights = jax.tree.map(lambda a: a[:, None], (belief, status, log_weights))
    live = jnp.ones(status.shape, bool) if live is None else live
    return Step.of(Moved(belief, status), log_weights, unchanged(live), live)
