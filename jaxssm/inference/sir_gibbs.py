"""Data augmentation for an SIR outbreak with known removal times (O'Neill and Roberts 1999)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxssm.data.time.conversion import as_times
from jaxssm.inference.shared.chain_warnings import chain_warnings
from jaxssm.inference.shared.driver import drive
from jaxssm.models.reaction_model.conjugacy import gamma_arguments
from jaxssm.observations.rows import Clock
from jaxssm.priors.joint import Priors
from jaxssm.results.posterior import Posterior
from jaxssm.runtime.arrays import Array, as_float, float_type
from jaxssm.runtime.errors import DataError, ModelError, warn, whole_number
from jaxssm.runtime.execution.blocks import Kernel
from jaxssm.runtime.execution.layout import Layout
from jaxssm.runtime.random.streams import Key, Seed

_SWEEPS_PER_CALL = 50


class Outbreak(NamedTuple):
    # Sorted, and counted from t0.
    removals: Array
    never_infected: Array
    # The shapes and the rates of the priors of beta and gamma.
    prior: Array


def _chain(outbreak: Outbreak, words: Array, infections: Array) -> tuple[Array, Array, Array]:
    """Sweep one chain, and return the new infection times and each sweep's rates and acceptance.

    The first person removed is taken to be the one infective at t0. Any of those infected by then
    could have been, so their number multiplies the likelihood.
    """
    removals, never_infected, (shapes, rates) = outbreak
    people = jnp.arange(len(removals))

    def infectives(times: Array, infections: Array) -> Array:
        """Count the people who are infective just before each of `times`."""
        return as_float(
            jnp.sum((infections < times[..., None]) & (times[..., None] <= removals), axis=-1)
        )

    def contact(person: Array, time: Array, infections: Array) -> Array:
        """Return the part of the integral of S I that involves one person infected at `time`."""
        felt = jnp.minimum(removals, time) - jnp.minimum(infections, time)
        exerted = jnp.minimum(removals[person], infections) - jnp.minimum(time, infections)
        return jnp.where(people == person, 0, felt + exerted).sum() + never_infected * (
            removals[person] - time
        )

    def sweep(infections: Array, key: Array) -> tuple[Array, tuple[Array, Array]]:
        """Draw both rates from their Gamma conditionals, then update each infection time."""
        for_rates, for_times = jax.random.split(key)
        periods = removals - infections
        pairs = jnp.clip(infections[None, :] - infections[:, None], 0, periods[:, None]).sum()
        exposures = jnp.stack([pairs + never_infected * periods.sum(), periods.sum()])
        firings = np.array([len(people) - 1, len(people)])
        beta, gamma = drawn = jax.random.gamma(for_rates, shapes + firings, dtype=float_type()) / (
            rates + exposures
        )
        waits, exponentials = jax.random.exponential(for_times, (2, len(people)), float_type())

        def update(person: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Make a Metropolis-Hastings step that proposes an Exp(gamma) infectious period."""
            infections, infective_counts, accepted = carry
            old, new = infections[person], removals[person] - waits[person] / gamma
            proposed = jnp.where(people == person, new, infections)
            shift = (as_float(new < infections) - (old < infections)) * (
                infections <= removals[person]
            )
            proposed_counts = jnp.where(
                people == person, infectives(new, proposed), infective_counts + shift
            )
            first = infectives(removals[0], proposed) / infectives(removals[0], infections)
            log_ratio = jnp.log(
                jnp.where(people > 0, proposed_counts / infective_counts, first)
            ).sum()
            log_ratio -= beta * (
                contact(person, new, infections) - contact(person, old, infections)
            )
            accept = (new > 0) & (new < removals[person]) & (log_ratio > -exponentials[person])
            return (
                jnp.where(accept, proposed, infections),
                jnp.where(accept, proposed_counts, infective_counts),
                accepted + accept,
            )

        start = (infections, infectives(infections, infections), as_float(0))
        infections, _, accepted = lax.fori_loop(1, len(people), update, start)
        return infections, (drawn, accepted / max(1, len(people) - 1))

    keys = jax.random.split(jax.random.wrap_key_data(words, impl="threefry2x32"), _SWEEPS_PER_CALL)
    infections, (drawn, acceptance) = lax.scan(sweep, infections, keys)
    return infections, drawn, acceptance


@Kernel
def _sweeps(_: None, outbreak: Outbreak, batch: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    return jax.vmap(_chain, (None, 0, 0))(outbreak, *batch)


class GibbsState(NamedTuple):
    infections: np.ndarray
    trace: list[tuple[np.ndarray, np.ndarray]]


@dataclass
class Gibbs:
    outbreak: Outbreak
    seed: Seed
    chains: int
    sweeps: int

    def init(self) -> GibbsState:
        """Start each chain with every infection a fixed, random number of removals early."""
        removals, generator = self.outbreak.removals, self.seed.child("start").generator()
        people = np.arange(len(removals))
        lags = generator.integers(1, max(2, len(removals) // 3), (self.chains, 1))
        anchors = removals[np.maximum(people - lags, 0)]
        infections = anchors - generator.uniform(0.1, 0.9, anchors.shape) * np.maximum(
            removals[0], 1e-3 * anchors
        )
        infections[:, 0] = 0
        return GibbsState(infections.astype(float_type()), [])

    def progress(self, state: GibbsState) -> tuple[int, int, str]:
        return min(len(state.trace) * _SWEEPS_PER_CALL, self.sweeps), self.sweeps, ""

    def step(self, state: GibbsState) -> GibbsState:
        keys = self.seed.child("call", len(state.trace)).keys(self.chains)
        layout = Layout.plan(self.chains, len(self.outbreak.removals))
        infections, drawn, acceptance = _sweeps(
            None, self.outbreak, (keys, state.infections), layout
        )
        return GibbsState(infections, [*state.trace, (drawn, acceptance)])


def sir_gibbs(
    key: Key,
    removal_times: Any,
    population: int,
    priors: Mapping[str, Any],
    *,
    t0: Any = None,
    chains: int = 4,
    draws: int = 5000,
    warmup: int = 1000,
    progress: bool | None = None,
) -> Posterior:
    """Infer the rates of S + I -> 2 I and I -> R from every removal time of a finished outbreak.

    Args:
        key: An integer seed or a JAX key.
        removal_times: The time or date of every removal.
        population: The number of people. At `t0` one is infective, and the others are susceptible.
        priors: Gamma priors for "beta" and "gamma".
        t0: The time or date at which the outbreak starts, before the first removal.
        chains: The number of Markov chains.
        draws: The draws per chain. A draw is one sweep over all the unseen infection times.
        warmup: The sweeps that each chain discards first.
        progress: Whether to show a progress bar. With None it shows on a terminal or in a notebook.

    Returns:
        A `Posterior` of "beta" and "gamma".

    References:
        O'Neill and Roberts (1999). Bayesian inference for partially observed stochastic epidemics.
            Journal of the Royal Statistical Society A.
    """
    seed, chains, draws = Seed.of(key), whole_number("chains", chains), whole_number("draws", draws)
    warmup, clock, given = whole_number("warmup", warmup, 0), Clock.of(t0), Priors(priors)
    if set(given.given) != {"beta", "gamma"}:
        raise ModelError(
            f"priors must have 'beta' and 'gamma' and nothing else, not {list(given.given)}."
        )
    prior = gamma_arguments({name: priors[name] for name in ("beta", "gamma")})
    times, dated = as_times(removal_times, "the removal times")
    removals = clock.rows(np.sort(times), dated) - clock.start
    if removals[0] <= 0:
        raise DataError(
            "The first removal must come after t0, when one person is infective. Give an earlier "
            "t0."
        )
    never_infected = whole_number("population", population, len(removals)) - len(removals)
    outbreak = Outbreak(
        *(np.asarray(part, float_type()) for part in (removals, never_infected, prior))
    )
    sampler = Gibbs(outbreak, seed, chains, warmup + draws)
    trace = drive(sampler, sampler.init, "sir_gibbs", progress).trace
    rates, acceptance = (
        np.concatenate(part, axis=1)[:, warmup : warmup + draws]
        for part in zip(*trace, strict=True)
    )
    values = {"beta": rates[..., 0].astype(float), "gamma": rates[..., 1].astype(float)}
    warnings = chain_warnings(values)
    for text in warnings:
        warn(text)
    diagnostics = {
        "acceptance": float(acceptance.mean()),
        "approximate": False,
        "warnings": warnings,
    }
    return Posterior(
        "sir_gibbs",
        values,
        diagnostics,
        sample_stats={"acceptance_rate": acceptance},
        priors=given.given,
    )
