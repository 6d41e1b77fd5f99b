"""Statistical assertions. Each allows 4.5 standard errors, which chance passes once in 150,000."""

import contextlib
import logging

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size

import jaxssm as ssm
from jaxssm.models.reaction_model.model import network_of

SIGMAS = 4.5


def assert_unbiased(estimates, exact, precision=0.05, exact_error=0.0):
    """Log estimates, whose mean on the natural scale must be exp(exact).

    The log of that mean is compared, since on the natural scale no estimate can be more than 100%
    too low. `precision` caps its standard error, so that noise cannot pass for agreement, and
    `exact_error` is the standard error of `exact`.
    """
    estimates = np.asarray(estimates, float)
    assert np.isfinite(estimates.max())
    ratios = np.exp(estimates - estimates.max())
    error = ratios.std(ddof=1) / np.sqrt(ratios.size) / ratios.mean()
    assert error < precision
    gap = estimates.max() + np.log(ratios.mean()) - exact
    assert abs(gap) <= SIGMAS * np.hypot(error, exact_error), (gap, error)


def assert_mean(samples, expected):
    """Independent samples along the first axis."""
    samples = np.asarray(samples, float)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    gap = np.abs(samples.mean(axis=0) - expected)
    assert np.all(gap <= SIGMAS * error + 1e-6 * np.abs(expected)), (gap, error)


def assert_moments(draws, ess, mean, sd, least_ess=100):
    """A posterior's mean and sd, with the errors that its own ESS claims."""
    draws = np.asarray(draws)
    assert ess >= least_ess
    assert abs(draws.mean() - mean) <= SIGMAS * sd / np.sqrt(ess)
    squares = (draws - mean) ** 2
    if ess > draws.size:
        # Chains that swing from side to side are worth more for a mean, but less for a variance.
        ess = effective_sample_size(np.atleast_2d(squares))
    assert abs(squares.mean() - sd**2) <= SIGMAS * squares.std() / np.sqrt(ess)


@contextlib.contextmanager
def compilations():
    """A list that gains an entry whenever JAX compiles something."""
    seen = []

    class Listener(logging.Handler):
        def emit(self, record):
            if record.getMessage().startswith("Compiling"):
                seen.append(record.getMessage())

    logger, listener = logging.getLogger("jax"), Listener()
    logger.addHandler(listener)
    # The context manager would not reach the threads that run the blocks.
    jax.config.update("jax_log_compiles", True)
    try:
        yield seen
    finally:
        jax.config.update("jax_log_compiles", False)
        logger.removeHandler(listener)


def parse_reactions(text, species):
    """The reactions that a model makes of this text."""
    simulator = ssm.ODE() if isinstance(text, str) and "flux" in text else ssm.Gillespie()
    model = ssm.ReactionModel(
        text, initial=dict.fromkeys(species or ["unused"], 0), simulator=simulator
    )
    return network_of(model).reactions
