"""Large batches of matrices, which some versions of JAX hang on when every core has a block."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxssm.runtime.execution.blocks import Kernel
from jaxssm.runtime.execution.layout import Layout, thread_count

ROUTINES = ("cholesky", "eigvalsh", "inv", "svdvals")


@Kernel
def factorised(_, __, matrices):
    # XLA hands independent work, as in this loop, to its own threads.
    def of(part):
        return {name: getattr(jnp.linalg, name)(part) for name in ROUTINES}

    return jax.tree.map(lambda a: a.swapaxes(0, 1), jax.lax.map(of, matrices.swapaxes(0, 1)))


def assert_factorised(side, runs):
    roots = np.random.default_rng(0).normal(size=(4 * runs, 8, 2, side, 4 * side))
    matrices = roots @ roots.swapaxes(-1, -2) / (4 * side)
    found = factorised.run(None, (), matrices.astype(np.float32), Layout(runs, thread_count(), ()))
    for name, values in found.items():
        np.testing.assert_allclose(values, getattr(np.linalg, name)(matrices), 1e-3, 1e-3)


@pytest.mark.slow
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="LAPACK runs on a CPU only")
def test_every_core_may_factorise_matrices_at_once():
    # Only another process can be stopped if it hangs.
    subprocess.run([sys.executable, __file__], check=True, timeout=120)


if __name__ == "__main__":
    assert_factorised(side=24, runs=50)
