import numpy as np
import numpyro.distributions as dist
import oracle
import pytest
from checks import assert_moments
from scipy import stats
from scipy.linalg import expm

import jaxssm as ssm

REMOVALS = [1.2, 1.9, 2.0, 4.5]
PRIORS = {"beta": dist.Gamma(3.0, 15.0), "gamma": dist.Gamma(3.0, 4.0)}


def density(beta, gamma):
    """Of exactly these removals among 7 people, from the master equation."""
    states, matrix, now = oracle.sir(6, 1, beta, gamma, most_removed=len(REMOVALS))
    matrix, totals = matrix.toarray(), states.sum(1)
    removing = totals[:, None] > totals
    for gap in np.diff(REMOVALS, prepend=0):
        now = now @ expm(np.where(removing, 0, matrix) * gap) @ np.where(removing, matrix, 0)
    return now[states[:, 1] == 0].sum()


@pytest.mark.slow
def test_the_exact_posterior_of_a_small_outbreak():
    laws = [stats.gamma(3, scale=1 / 15), stats.gamma(3, scale=1 / 4)]
    grids = [np.exp(np.linspace(*np.log(law.ppf([1e-5, 1 - 1e-7])), 24)) for law in laws]
    weights = np.array([[density(beta, gamma) for gamma in grids[1]] for beta in grids[0]])
    weights *= np.outer(*(law.pdf(grid) * grid for law, grid in zip(laws, grids, strict=True)))
    posterior = ssm.sir_gibbs(0, REMOVALS[::-1], 7, PRIORS, draws=10_000)
    for name, grid, margin in zip(PRIORS, grids, (weights.sum(1), weights.sum(0)), strict=True):
        mean = np.average(grid, weights=margin)
        sd = np.average((grid - mean) ** 2, weights=margin) ** 0.5
        assert_moments(
            posterior.draws[name], posterior.summary().loc[name, "ess"], mean, sd, least_ess=10_000
        )
    np.testing.assert_array_equal(
        posterior.draws["beta"][:, :100],
        ssm.sir_gibbs(0, REMOVALS, 7, PRIORS, draws=100).draws["beta"],
    )


def test_mistakes():
    with pytest.raises(ssm.DataError, match="after t0"):
        ssm.sir_gibbs(0, [0, 1], 7, PRIORS)
    with pytest.raises(ssm.ModelError, match="population"):
        ssm.sir_gibbs(0, REMOVALS, 3, PRIORS)
    with pytest.raises(ssm.ModelError, match="'beta' and 'gamma'"):
        ssm.sir_gibbs(0, REMOVALS, 7, {"beta": PRIORS["beta"]})
