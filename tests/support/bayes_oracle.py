"""The variational bound from the textbook: E log p(y, all unknowns) + the entropy of q.

    y_ij = b_j + u_i'v_j + N(0, s_j / w_i), with a flat prior on b_j, an inverse-gamma one on s_j,
    and known weights w; or y_ij has that predictor through a link.
    v_jf / unit_j ~ sum_g weight_fg N(0, grid_g)
    u_if = x_i'beta_f + N(0, sigma_f^2), with beta_f ~ N(0, sigma_f^2 diag(ratio_f))

Only the parameters of q and of the priors are read from the estimate.
"""

import numpy as np
from scipy import special, stats

NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
NODE_WEIGHTS /= NODE_WEIGHTS.sum()


def normal_divergence(mean, covariance, prior_covariance):
    """KL(N(mean, covariance), N(0, prior_covariance))."""
    ratio = np.linalg.solve(prior_covariance, covariance)
    distance = mean @ np.linalg.solve(prior_covariance, mean)
    return (np.trace(ratio) + distance - len(mean) - np.linalg.slogdet(ratio)[1]) / 2


def factor_divergence(means, covariances, design, prior):
    """E KL(q(U), p(U | beta)) + KL(q(beta), p(beta))."""
    x, total = design.matrix, 0.0
    for mean, covariance in zip(means - x @ prior.coefficients.T, covariances, strict=True):
        total += normal_divergence(mean, covariance, np.diag(prior.variance))
    for beta, variance, ratios in zip(
        prior.coefficients, prior.variance, prior.ratios, strict=True
    ):
        ratios = ratios[design.term]
        covariance = variance * np.linalg.inv(x.T @ x + np.diag(1 / ratios))
        total += np.trace(x @ covariance @ x.T) / variance / 2
        total += normal_divergence(beta, covariance, variance * np.diag(ratios))
    return total


def loading_posterior(observation, precision, grid, weights):
    """The mean, the variance and the KL from the prior of a loading, given x ~ N(v, 1 / h)."""
    marginal = grid + 1 / precision
    log_odds = np.log(weights) - (np.log(marginal) + observation**2 / marginal) / 2
    chance, variances = special.softmax(log_odds), grid / (1 + grid * precision)
    means, slab = variances * precision * observation, grid > 0
    ratio = variances[slab] / grid[slab]
    within = (ratio + means[slab] ** 2 / grid[slab] - 1 - np.log(ratio)) / 2
    divergence = special.rel_entr(chance, weights).sum() + chance[slab] @ within
    return chance @ means, chance @ (variances + means**2) - (chance @ means) ** 2, divergence


def gaussian_feature(squares, weights, precision, freedom, scale):
    """q(s) is inverse-gamma with the given E[1 / s]. q(b | v, s) has the variance s / sum(w)."""
    n = len(weights)
    shape = (freedom + n - 1) / 2
    rate, prior_shape, prior_rate = shape / precision, freedom / 2, freedom * scale / 2
    log_s = np.log(rate) - special.digamma(shape)
    likelihood = -(n * (np.log(2 * np.pi) + log_s) + precision * squares + 1) / 2
    entropy_of_mean = (np.log(2 * np.pi * np.e / weights.sum()) + log_s) / 2
    entropy_of_mean += np.log(weights.mean()) / 2  # The arbitrary height of its flat prior.
    prior = prior_shape * np.log(prior_rate) - special.gammaln(prior_shape)
    prior -= (prior_shape + 1) * log_s + prior_rate * precision
    entropy = shape + np.log(rate) + special.gammaln(shape) - (1 + shape) * special.digamma(shape)
    return likelihood + np.log(weights).sum() / 2 + entropy_of_mean + prior + entropy


def log_probability(kind, values, predictor, theta):
    if kind == "binary":
        return stats.bernoulli.logpmf(values, special.expit(predictor))
    return stats.nbinom.logpmf(values, theta, special.expit(np.log(theta) - predictor))


def view_bound(values, view, fitted, means, covariances, depth):
    """``values`` are in the data's units. Under a link, the predictor is taken as normal."""
    total, rank, kind = 0.0, means.shape[1], view.likelihood.name
    inputs = np.column_stack([means, np.ones(len(means))])
    second = inputs[:, :, None] * inputs[:, None] + np.pad(covariances, [(0, 0), (0, 1), (0, 1)])
    root = view.entries.root_weight
    weights = np.ones(len(values)) if root is None else root**2
    for j, column in enumerate(values.T):
        mean, variance = np.append(np.ones(rank), fitted.intercept[j]), np.zeros(rank)
        for f in np.flatnonzero(~depth):
            precision = fitted.precision[f, j]
            observation = fitted.mean[f, j] + fitted.slope[f, j] / precision
            mean[f], variance[f], divergence = loading_posterior(
                observation, precision, view.grid.astype(float), fitted.weights[f]
            )
            total -= divergence
        # Under q the intercept moves against the loadings: b = E b - centre'(v - E v).
        tied = np.vstack([np.eye(rank), -fitted.centre[:, j]])
        moments = np.outer(mean, mean) + tied * variance @ tied.T
        seen, unit, parameter = ~np.isnan(column), view.unit[j], fitted.dispersion.parameter[j]
        predictor = unit * inputs[seen] @ mean
        spread = unit**2 * np.einsum("iab,ab->i", second[seen], moments) - predictor**2
        if kind == "gaussian":
            squares = weights[seen] @ ((column[seen] - view.shift[j] - predictor) ** 2 + spread)
            prior = fitted.dispersion.prior
            total += gaussian_feature(squares, weights[seen], parameter / unit**2, *prior)
        else:
            predictor += 0 if view.offset is None else view.offset[seen]
            nodes = predictor[:, None] + np.sqrt(np.abs(spread))[:, None] * NODES
            nodes = nodes.clip(-30, 30)
            total += np.sum(
                log_probability(kind, column[seen, None], nodes, parameter) @ NODE_WEIGHTS
            )
    if kind == "counts":  # The normal prior of log theta at its best, less a constant.
        total -= values.shape[1] / 2 * np.log(fitted.dispersion.prior[1])
    return total


def bound(matrices, problem, state):
    factors, structure = state.factors, state.structure
    covariances = np.array([factors.basis * row @ factors.basis.T for row in factors.scales])
    total = -factor_divergence(factors.mean, covariances, problem.design, state.prior)
    for values, view, fitted, own in zip(
        matrices, problem.views, state.loadings, structure.own, strict=True
    ):
        moments = factors.mean[:, own], covariances[:, own][:, :, own]
        total += view_bound(values, view, fitted, *moments, structure.depth[own])
    return total
