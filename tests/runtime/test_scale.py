"""Blocks, threads, devices and hosts change no answer, and the kernels suit an accelerator."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import chex
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from checks import assert_moments
from filters.test_kalman import DATA as TREND_DATA
from filters.test_kalman import TREND
from tiers import slow_or_thorough

import jaxssm as ssm
from jaxssm.filters.estimation import loop
from jaxssm.models.shared.binding import BoundModel
from jaxssm.models.shared.paths import simulate_paths
from jaxssm.observations import functions
from jaxssm.runtime.execution import layout
from jaxssm.runtime.random.streams import Seed

MODEL = ssm.ReactionModel(
    "arrival: 0 -> X, rate = k\nX -> 0, rate = 0.3", initial={"X": 0}, observe={"n": "arrival"}
)
DATA = ssm.Data([1, 2, 4, 5], {"n": [2, 0, 5, 1]})
PRIORS = {"k": dist.Gamma(2.0, 1.0)}
FILTER = ssm.Auxiliary(16)
# The conjugate posterior is Gamma(10, 6).
MEAN, SD = 10 / 6, 10**0.5 / 6


def results(devices=None):
    call = {"filter": FILTER, "devices": devices}
    return {
        "paths": ssm.simulate(0, MODEL, {"k": 20}, [1, 2, 3], paths=1001, devices=devices).states[
            "X"
        ],
        "loglik": ssm.loglik(0, MODEL, DATA, {"k": 2}, repeats=101, **call),
        "smc2": ssm.smc2(0, MODEL, DATA, PRIORS, draws=501, **call).draws["k"],
        "pmmh": ssm.pmmh(0, MODEL, DATA, PRIORS, chains=5, draws=200, warmup=40, **call).draws["k"],
    }


@pytest.fixture(scope="module")
def expected():
    return results()


def assert_same(found, expected):
    chex.assert_trees_all_equal(found["paths"], expected["paths"])
    # Sums may differ in their last bits.
    chex.assert_trees_all_close(dict(found), expected, rtol=1e-4)


def start(script, *arguments, devices):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.Popen(command, cwd=Path(__file__).parents[1], env=environment)


@pytest.mark.parametrize(("lanes", "threads"), slow_or_thorough([(400, 1), (3000, 3)]))
def test_blocks_and_threads_change_nothing(expected, lanes, threads, monkeypatch):
    monkeypatch.setattr(layout, "CPU_BLOCK_LANES", lanes)
    monkeypatch.setattr(layout, "thread_count", lambda: threads)
    assert_same(results(), expected)


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [1024, 8192])
def test_blocks_that_round_differently_give_the_right_posterior(lanes, monkeypatch):
    monkeypatch.setattr(layout, "CPU_BLOCK_LANES", lanes)
    fit = ssm.smc2(0, MODEL, DATA, PRIORS, filter=ssm.Bootstrap(1024), draws=1000)
    assert_moments(fit.draws["k"], fit.diagnostics["ess"], MEAN, SD)


def test_a_large_filter_of_users_functions_runs_in_parts_to_the_same_numbers(monkeypatch):
    def estimate():
        # New functions, so that nothing compiled is used again.
        model = ssm.StateSpaceModel(
            lambda key, p: jax.random.normal(key),
            lambda key, x, p, t, dt: x + p["sd"] * jax.random.normal(key),
            {"n": "Normal(x, 2)"},
        )
        return ssm.loglik(0, model, DATA, {"sd": 1}, filter=ssm.Bootstrap(100, threshold=0))

    whole = estimate()
    monkeypatch.setattr(functions, "CPU_BLOCK_LANES", 16)
    assert estimate() == pytest.approx(whole, rel=1e-6)


@pytest.mark.slow
@pytest.mark.skipif(jax.__version_info__[:2] != (0, 11), reason="only JAX 0.11 crashes on these")
def test_leaps_on_two_devices():
    script = """
import jaxssm as ssm
model = ssm.ReactionModel("0 -> X, rate = 40", initial={"X": 0}, simulator=ssm.TauLeap(0.5))
counts = ssm.simulate(0, model, {}, [1, 2], paths=100, devices="all").states["X"][:, -1]
assert abs(counts.mean() - 80) < 4 * (80 / 100) ** 0.5
"""
    assert start(script, devices=2).wait() == 0


@pytest.mark.slow
def test_four_devices_change_nothing(expected, tmp_path):
    script = (
        "import sys, jax, numpy\nfrom runtime import test_scale\n"
        "assert jax.device_count() == 4\n"
        "numpy.savez(sys.argv[1], **test_scale.results('all'))"
    )
    assert start(script, tmp_path / "found.npz", devices=4).wait() == 0
    assert_same(np.load(tmp_path / "found.npz"), expected)


HOST = """
import sys, jax, numpy
address, number, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.distributed.initialize(
    address, 2, number, cluster_detection_method="deactivate", coordinator_bind_address=address
)
from runtime.test_scale import DATA, FILTER, MODEL, PRIORS, ssm
assert (jax.device_count(), jax.local_device_count()) == (4, 2)
call = {"filter": FILTER, "draws": 501, "devices": "all", "checkpoint": folder + "/run"}
fit = ssm.smc2(0, MODEL, DATA, PRIORS, **call)
numpy.savez(f"{folder}/{number}.npz", draws=fit.draws["k"], ess=fit.diagnostics["ess"])
import pytest
with pytest.raises(ssm.ModelError, match="do not all see the same checkpoint"):
    ssm.smc2(0, MODEL, DATA, PRIORS, **call | {"checkpoint": folder + ["/run", "/unseen"][number]})
"""


@pytest.mark.thorough
def test_two_hosts_give_the_right_posterior(expected, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    hosts = [start(HOST, address, number, tmp_path, devices=2) for number in range(2)]
    try:
        assert [host.wait(timeout=300) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    first, second = (np.load(tmp_path / f"{number}.npz") for number in range(2))
    np.testing.assert_array_equal(first["draws"], second["draws"])
    np.testing.assert_allclose(first["draws"], expected["smc2"], rtol=1e-4)
    assert_moments(first["draws"], first["ess"], MEAN, SD)


def assert_suits_a_gpu(kernel, settings, shared, batch, monkeypatch):
    # So that the accelerator's own branches are the ones traced.
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    exported = jax.export.export(
        jax.jit(lambda *arrays: kernel.function(settings, *arrays)), platforms=["cuda"]
    )
    text = exported(shared, batch).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"callback|stablehlo\.(send|recv|infeed|outfeed)", text)
    assert not re.search(r"f64\b", text)


NOISY = MODEL.replace(observe={"n": "NegativeBinomial(arrival + 1, 5)"})
SEASONAL = NOISY.replace(
    reactions="arrival: 0 -> X, rate = k * (1 + sin(t))", events=[ssm.Event(2.5, {"X": 0})]
)
SIMULATORS = [ssm.Gillespie(), ssm.TauLeap(0.1, "exponential"), ssm.Langevin(0.1), ssm.ODE()]


@pytest.mark.parametrize(
    "model",
    [*(NOISY.replace(simulator=simulator) for simulator in SIMULATORS), SEASONAL],
    ids=[*map(str, SIMULATORS), "thinning"],
)
def test_every_simulator_exports_for_cuda(model, monkeypatch):
    bound = BoundModel.of(model, {"k": 1}, {}, "params")
    batch = Seed.of(0).keys(512), bound.params({}, 512)
    assert_suits_a_gpu(simulate_paths, bound.process, bound.rows(DATA), batch, monkeypatch)


@pytest.mark.parametrize(
    "filter",
    [
        ssm.Bootstrap(64),
        ssm.Auxiliary(64, preweight=0.5),
        ssm.Auxiliary(64, "ratio"),
        ssm.Alive(64),
        ssm.ABC(64),
        ssm.Kalman(),
    ],
    ids=str,
)
def test_every_filter_exports_for_cuda(filter, monkeypatch):
    model, data, params = (
        (TREND, TREND_DATA, {"q": 1}) if filter == ssm.Kalman() else (MODEL, DATA, {"k": 1})
    )
    bound = BoundModel.of(model, params, {}, "params")
    batch = Seed.of(0).keys(8), bound.params({}, 8)
    assert_suits_a_gpu(
        loop.estimate, (bound.process, filter), (bound.rows(data), np.int32(3)), batch, monkeypatch
    )


def test_a_likelihoods_memory_does_not_grow_with_the_rows():
    def scratch(rows):
        bound = BoundModel.of(MODEL, {"k": 1}, {}, "params")
        table = bound.rows(ssm.Data(np.arange(1, rows + 1), {"n": np.ones(rows)}))
        arguments = (
            (bound.process, ssm.Bootstrap(64)),
            (table, np.int32(rows)),
            (Seed.of(0).keys(2), bound.params({}, 2)),
        )
        return (
            jax.jit(loop.estimate.function, static_argnums=0)
            .lower(*arguments)
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert 0 < scratch(10_000) <= 1.05 * scratch(10)


def test_a_request_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(
        ssm.ModelError, match=r"1,000,000 draws of 1,000,000 particles would take about [\d,.]+ GB"
    ):
        ssm.smc2(0, MODEL, DATA, PRIORS, filter=ssm.Bootstrap(10**6), draws=10**6)
    with pytest.raises(ssm.ModelError, match="devices must be"):
        ssm.simulate(0, MODEL, {"k": 1}, [1], devices=1000)
