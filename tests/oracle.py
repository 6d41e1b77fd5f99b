"""Exact answers from the master equation. Nothing here uses jaxssm."""

import itertools

import numpy as np
from scipy import sparse, stats
from scipy.interpolate import CubicSpline
from scipy.linalg import expm
from scipy.special import logsumexp


def generator(states, reactions):
    """`reactions` are (change, hazard per state). A jump that leaves `states` loses its mass."""
    place = {tuple(state): i for i, state in enumerate(states)}
    matrix = sparse.csr_array((len(states), len(states)))
    for change, hazards in reactions:
        targets = np.array([place.get(tuple(state), -1) for state in states + np.array(change)])
        kept = np.flatnonzero(targets >= 0)
        jumps = sparse.csr_array((hazards[kept], (kept, targets[kept])), matrix.shape)
        matrix = matrix + jumps - sparse.diags_array(hazards.astype(float))
    return matrix


def sir(susceptible, infective, beta, gamma, most_removed=None):
    """The states (S, I), their generator and the starting distribution."""
    total = susceptible + infective
    fewest = 0 if most_removed is None else total - most_removed
    pairs = itertools.product(range(susceptible + 1), range(total + 1))
    states = np.array([pair for pair in pairs if fewest <= sum(pair) <= total])
    s, i = states.T
    matrix = generator(states, [((-1, 1), beta * s * i), ((0, -1), gamma * i)])
    return states, matrix, ((s == susceptible) & (i == infective)) * 1.0


def immigration_death(immigration, death, start=30, most=90):
    x = np.arange(most + 1)
    matrix = generator(x[:, None], [((1,), np.full(len(x), immigration)), ((-1,), death * x)])
    return x, matrix, (x == start) * 1.0


def census(count, x):
    """The law of the immigration-death study."""
    return np.where(x > 0, stats.poisson.pmf(count, x), stats.bernoulli.pmf(count, 0.25))


def forward_backward(matrix, start, times, densities):
    """The log-likelihood, and the filtered and smoothed distributions at each time.

    A row's density is per state, or per (state at the previous row, state) for incidence.
    """
    moves = {gap: expm(matrix.toarray() * gap) for gap in set(np.diff(times, prepend=0))}
    steps = [moves[gap] * d for gap, d in zip(np.diff(times, prepend=0), densities, strict=True)]
    loglik, filtered, now = 0.0, [], start
    for step in steps:
        now = now @ step
        loglik += np.log(now.sum())
        filtered.append(now := now / now.sum())
    smoothed, later = [], np.ones(len(start))
    for step, now in zip(steps[::-1], filtered[::-1], strict=True):
        smoothed.append(now * later / (now @ later))
        later = step @ later / (step @ later).max()
    return loglik, np.array(filtered), np.array(smoothed[::-1])


def abakaliki(beta, gamma, not_removed):
    """Daily rows, by uniformisation."""
    states, matrix, now = sir(118, 1, beta, gamma, most_removed=119 - int(min(not_removed)))
    rate = -matrix.diagonal().min()
    jump = (sparse.eye_array(len(now)) + matrix / rate).T.tocsr()
    chances = stats.poisson.pmf(np.arange(int(rate + 8 * rate**0.5 + 12)), rate)
    loglik = 0.0
    for seen in not_removed:
        term, now = now, 0
        for chance in chances:
            now, term = now + chance * term, jump @ term
        now = now * (states.sum(1) == seen)
        loglik += np.log(now.sum())
        now /= now.sum()
    return loglik


def hierarchy(counts, start, floor):
    """The posterior of immigration-death units, seen as Poisson(X + floor) at t = 1, 2, ...

    The priors are d ~ LogNormal(-1.2, 0.7), mu ~ Normal(0.5, 1), tau ~ HalfNormal(0.5) and
    k ~ LogNormal(mu, tau). It gives the log evidence, and the mean and sd of log d, mu, tau and the
    first unit's log k.
    """
    log_d, log_k = np.linspace(-3.4, 0.4, 26), np.linspace(-3, 3.4, 33)
    fine, z = np.linspace(-3, 3.4, 1281), np.linspace(-4.5, 4.5, 73)
    mu, tau = np.linspace(-1.4, 2.6, 61), (np.arange(40) + 0.5) * 0.04
    own = mu[:, None, None] + tau[:, None] * z
    shares, logs, first = stats.norm.pdf(z) * (z[1] - z[0]), [], []
    for death in np.exp(log_d):
        table = np.zeros((len(log_k), len(counts)))
        for row, immigration in zip(table, np.exp(log_k), strict=True):
            x, matrix, now = immigration_death(immigration, death, start, 70)
            move = expm(matrix.toarray())
            for seen in counts.T:
                now = now @ move * stats.poisson.pmf(seen[:, None], x + floor) + 1e-300
                row += np.log(now.sum(axis=1))
                now /= now.sum(axis=1, keepdims=True)
        curves = CubicSpline(log_k, table)(fine).T
        weights = np.array([np.exp(np.interp(own, fine, curve)) * shares for curve in curves])
        logs.append(np.log(weights.sum(axis=-1)).sum(axis=0))
        first.append([(weights[0] * own**n).sum(axis=-1) / weights[0].sum(axis=-1) for n in (1, 2)])
    log_d, mu, tau = np.ix_(log_d, mu, tau)
    logs += stats.norm.logpdf(log_d, -1.2, 0.7) + stats.norm.logpdf(mu, 0.5, 1)
    logs += stats.halfnorm.logpdf(tau, 0, 0.5)
    shares = np.exp(logs - logsumexp(logs))
    powers = [(a, a**2) for a in (log_d, mu, tau)] + [np.swapaxes(first, 0, 1)]
    moments = [(np.sum(shares * a), np.sum(shares * square)) for a, square in powers]
    cell = np.prod([np.diff(a.ravel())[0] for a in (log_d, mu, tau)])
    return logsumexp(logs) + np.log(cell), [(m, np.sqrt(square - m**2)) for m, square in moments]
