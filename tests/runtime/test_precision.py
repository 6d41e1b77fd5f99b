"""Matrix products ask for full precision, which recent GPUs do not give by default."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxssm as ssm
from jaxssm.runtime.execution.blocks import Kernel
from jaxssm.runtime.execution.layout import Layout

MIXING = np.array([[0.9, 0.1], [0.2, 0.7]], np.float32)
DATA = ssm.Data([1, 2, 3], {"y": [1.0, 0.5, 2.0]})
PRIORS = {"a": dist.MultivariateNormal(np.zeros(2), np.eye(2))}
PARAMS = {"a": np.array([0.5, 0.2], np.float32)}
FILTER = ssm.Bootstrap(8)
FUNCTIONS = ssm.StateSpaceModel(
    lambda key, p: MIXING @ p["a"],
    lambda key, x, p, t, dt: MIXING @ x + jax.random.normal(key, (2,)),
    {"y": lambda x, p, t: dist.Normal(x @ p["a"], 1)},
)
LINEAR = ssm.LinearGaussianModel(
    initial_mean=lambda p: MIXING @ p["a"],
    initial_covariance=1,
    transition_matrix=MIXING,
    transition_covariance=1,
    observation_matrix=[1, 0],
    observation_covariance=1,
    columns="y",
)


def assert_full_precision(program):
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert products
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []


@pytest.fixture
def lowered(tmp_path):
    """A function that gives the text of all that was compiled in the test, by any thread."""
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    yield lambda: "\n".join(path.read_text() for path in tmp_path.glob("*.mlir"))
    jax.config.update("jax_dump_ir_to", "")


@pytest.mark.parametrize(
    "layout", [Layout(2, 2, ()), Layout(4, 1, tuple(jax.devices()))], ids=["threads", "devices"]
)
def test_a_kernel_has_full_precision_whatever_the_users_default(layout, lowered):
    kernel = Kernel(lambda _, matrix, rows: rows @ matrix)
    with jax.default_matmul_precision("tensorfloat32"):
        kernel(None, MIXING, np.ones((4, 2), np.float32), layout)
        assert jax.config.jax_default_matmul_precision == "tensorfloat32"
    assert_full_precision(lowered())


@pytest.mark.parametrize(
    ("model", "filter", "transform"),
    [
        (FUNCTIONS, FILTER, lambda f: f),
        (FUNCTIONS, FILTER, lambda f: lambda a: jax.vmap(f)(jnp.stack([a, a]))),
        (LINEAR, None, jax.grad),
    ],
    ids=["jit", "vmap", "grad"],
)
def test_loglik_has_full_precision_under_a_users_transformation(model, filter, transform):
    function = transform(lambda a: ssm.loglik(0, model, DATA, {"a": a}, filter=filter))
    assert_full_precision(jax.jit(function).lower(PARAMS["a"]).as_text())


@pytest.mark.slow
@pytest.mark.parametrize("stiff", [False, True])
def test_an_odes_gradient_has_full_precision(stiff):
    model = ssm.ReactionModel(
        "X -> Y, rate = k\nY -> 0, rate = 1",
        initial={"X": 5, "Y": 0},
        observe={"y": lambda x, p, t: dist.Normal(MIXING[0] @ jnp.stack([x["X"], x["Y"]]), 1)},
        simulator=ssm.ODE(stiff=stiff),
    )
    gradient = jax.grad(lambda k: ssm.loglik(0, model, DATA, {"k": k}))
    assert_full_precision(jax.jit(gradient).lower(1.0).as_text())


CALLS = {
    "simulate": lambda: ssm.simulate(0, FUNCTIONS, PARAMS, [1, 2]),
    "run_filter": lambda: ssm.run_filter(0, FUNCTIONS, DATA, PARAMS, filter=FILTER),
    "importance": lambda: ssm.importance(0, FUNCTIONS, DATA, PRIORS, filter=FILTER, draws=50),
    "nuts": lambda: ssm.nuts(0, LINEAR, DATA, PRIORS, chains=1, draws=4, warmup=0),
    "mle": lambda: ssm.mle(0, LINEAR, DATA, PARAMS, starts=1, iterations=2),
}


@pytest.mark.filterwarnings("ignore::jaxssm.RunWarning")
@pytest.mark.parametrize(
    "name", ["simulate", *(pytest.param(name, marks=pytest.mark.slow) for name in list(CALLS)[1:])]
)
def test_all_that_a_call_compiles_has_full_precision(name, lowered):
    CALLS[name]()
    assert_full_precision(lowered())


@pytest.mark.slow
def test_importing_changes_no_setting():
    script = (
        "import jax\nbefore = dict(jax.config.values)\nimport jaxssm\n"
        "assert before.items() <= jax.config.values.items()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
