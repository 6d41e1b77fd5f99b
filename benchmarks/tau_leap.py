"""`TauLeap` against a step written by hand, and the time to compile a large network.

Run `python benchmarks/tau_leap.py`. Times are CPU seconds on one core.
"""

import os

if __name__ == "__main__" and hasattr(os, "sched_setaffinity"):
    # JAX sizes its thread pools as it starts.
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxssm as ssm

PEOPLE, INFECTED = 1_000_000, 100
RATES = {"beta": 0.5, "sigma": 0.25, "gamma": 0.2}
PATHS, DAYS, STEPS_PER_DAY = 1024, 150, 10
REPEATS = 3

SEIR = ssm.ReactionModel(
    f"""
    S + I -> E + I, rate = beta / {PEOPLE}
    E -> I,         rate = sigma
    I -> R,         rate = gamma
    """,
    initial={"S": PEOPLE - INFECTED, "E": 0, "I": INFECTED, "R": 0},
    simulator=ssm.TauLeap(1 / STEPS_PER_DAY),
)


def with_jaxssm() -> np.ndarray:
    """The number removed, by path and day."""
    return ssm.simulate(0, SEIR, RATES, np.arange(1, DAYS + 1), paths=PATHS).states["R"]


@jax.jit
def _by_hand(key: jax.Array, rates: dict[str, float]) -> jax.Array:
    def step(state: Any, key: jax.Array) -> Any:
        s, e, i, r = state
        pools = jnp.stack([s, e, i])
        exits = jnp.stack(
            jnp.broadcast_arrays(rates["beta"] * i / PEOPLE, rates["sigma"], rates["gamma"])
        )
        # The same mean as an Euler-multinomial step, so that the two can be compared.
        means = pools * -jnp.expm1(-exits / STEPS_PER_DAY)
        infected, ill, removed = jnp.minimum(jax.random.poisson(key, means), pools)
        return (s - infected, e + infected - ill, i + ill - removed, r + removed), None

    def day(state: Any, key: jax.Array) -> Any:
        state, _ = jax.lax.scan(step, state, jax.random.split(key, STEPS_PER_DAY))
        return state, state[3]

    start = tuple(jnp.full(PATHS, n) for n in (PEOPLE - INFECTED, 0, INFECTED, 0))
    return jax.lax.scan(day, start, jax.random.split(key, DAYS))[1].T


def by_hand() -> np.ndarray:
    return np.asarray(_by_hand(jax.random.key(0), RATES))


def large_network(simulator: Any) -> tuple[ssm.ReactionModel, dict[str, float]]:
    """50 species in a ring, with 100 reactions of five kinds and a rate for each."""
    kinds = ("X{0} + X{2} -> X{1}", "2 X{0} -> X{2}", "0 -> X{0}", "X{0} -> X{0} + X{2}")
    equations = [
        form.format(i, (i + 1) % 50, (i + 7) % 50)
        for i in range(50)
        for form in ("X{0} -> X{1}", kinds[i % 4])
    ]
    model = ssm.ReactionModel(
        "\n".join(f"{equation}, rate = k{j}" for j, equation in enumerate(equations)),
        initial={f"X{i}": 20 for i in range(50)},
        observe={"y": "Normal(X0, 5)"},
        simulator=simulator,
    )
    return model, {f"k{j}": 0.01 for j in range(100)}


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = call()
    return time.process_time() - start, result


def speed() -> list[dict]:
    calls = {"TauLeap": with_jaxssm, "jax.random.poisson by hand": by_hand}
    first = {name: timed(call) for name, call in calls.items()}
    ours, theirs = (removed[:, 9::10].astype(float) for _, removed in first.values())
    error = np.sqrt((ours.var(axis=0) + theirs.var(axis=0)) / PATHS)
    gap = float((np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) / error).max())
    if gap > 4.5:
        raise AssertionError(f"The two means differ by {gap:.1f} standard errors.")
    # In turns, so that a busy spell on the machine hits both.
    rounds = [[timed(call)[0] for call in calls.values()] for _ in range(REPEATS)]
    best = dict(zip(calls, np.min(rounds, axis=0).tolist(), strict=True))
    figures = []
    for name, seconds in best.items():
        each = 1e9 * seconds / (PATHS * DAYS * STEPS_PER_DAY)
        figures.append(_figure(f"SEIR step of one path, {name}", each, "ns"))
        figures.append(_figure(f"SEIR compiling, {name}", first[name][0] - seconds, "s"))
    fast, slow = best.values()
    return [
        *figures,
        _figure("SEIR largest gap between the means", gap, "standard errors"),
        _figure("SEIR speed-up", slow / fast, "times", "at least 5"),
    ]


def compiling() -> list[dict]:
    exact, rates = large_network(ssm.Gillespie())
    leaping, _ = large_network(ssm.TauLeap(0.1))
    data, bootstrap = ssm.Data([1, 2, 3], {"y": [20, 19, 18]}), ssm.Bootstrap(1000)
    calls = {
        "Gillespie, simulate": lambda: ssm.simulate(0, exact, rates, data.times, paths=1000),
        "Gillespie, loglik": lambda: ssm.loglik(0, exact, data, rates, filter=bootstrap),
        "TauLeap, simulate": lambda: ssm.simulate(0, leaping, rates, data.times, paths=1000),
        "TauLeap, loglik": lambda: ssm.loglik(0, leaping, data, rates, filter=bootstrap),
    }
    return [
        _figure(
            f"Compiling 50 species and 100 reactions, {name}",
            timed(call)[0] - timed(call)[0],
            "s",
            "under 30",
        )
        for name, call in calls.items()
    ]


def _figure(name: str, value: float, unit: str, target: str | None = None) -> dict:
    return {"name": name, "value": value, "unit": unit, "target": target}


def run() -> list[dict]:
    """The figures. The caller must have pinned the process to one core before importing JAX."""
    return speed() + compiling()


def main() -> None:
    for figure in run():
        target = f" (target: {figure['target']})" if figure["target"] else ""
        print(f"{figure['name']:<62}{figure['value']:8.1f} {figure['unit']}{target}")


if __name__ == "__main__":
    main()
