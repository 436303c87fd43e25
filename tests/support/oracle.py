"""Slow textbook versions of the model, which share no code with the library."""

import numpy as np
import scipy.linalg


def stacked(fit):
    """A fit's loadings (p x r), means and noise variances, joined and in the data's units."""
    loadings, means, noise = [], [], []
    for name, own in fit.loadings.items():
        scale = fit.scales[name].values.ravel()
        full = own.reindex(factor=fit.factors["factor"].values, fill_value=0.0).values
        loadings.append(full.reshape(len(scale), full.shape[-1]) * scale[:, None])
        means.append(fit.means[name].values.ravel())
        noise.append(float(fit.noise_variance.sel(view=name)) * scale**2)
    return np.vstack(loadings), np.concatenate(means), np.concatenate(noise)


def joined(ds, names):
    views = [ds[name].transpose("sample", ...).values for name in names]
    return np.hstack([view.reshape(len(view), -1).astype(float) for view in views])


def dense_posterior(y, prior_means, variance, loadings, means, noise):
    """Log-likelihood, posterior means and deviations, from the p x p covariance of each sample."""
    sigma = np.diag(variance) if np.ndim(variance) == 1 else variance
    covariance = loadings @ sigma @ loadings.T + np.diag(noise)
    total, factors, deviations = 0.0, np.array(prior_means), np.empty(prior_means.shape)
    patterns, which = np.unique(~np.isnan(y), axis=0, return_inverse=True)
    for number, seen in enumerate(patterns):
        rows = np.flatnonzero(which.ravel() == number)
        residual = (y[rows] - means - prior_means[rows] @ loadings.T)[:, seen]
        root = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
        white = np.linalg.solve(root, residual.T)
        link = np.linalg.solve(root, loadings[seen] @ sigma)
        log_det = 2 * np.log(np.diag(root)).sum() + seen.sum() * np.log(2 * np.pi)
        total -= (len(rows) * log_det + np.sum(white**2)) / 2
        factors[rows] += white.T @ link
        deviations[rows] = np.sqrt(np.maximum(np.diag(sigma - link.T @ link), 0))
    return total, factors, deviations


def assert_matches_oracle(fit, ds, tolerance=1e-8):
    y = joined(ds, fit.loadings)
    loadings, means, noise = stacked(fit)
    total, factors, deviations = dense_posterior(
        y, fit.factor_means.values, fit.factor_variance.values, loadings, means, noise
    )
    np.testing.assert_allclose(fit.log_likelihood, total, rtol=tolerance)
    size = np.abs(factors).max(axis=0)
    np.testing.assert_allclose(fit.factors.values / size, factors / size, rtol=0, atol=tolerance)
    np.testing.assert_allclose(fit.factors_std / size, deviations / size, rtol=0, atol=tolerance)


def textbook_em(views, x, ranks, orthogonal):
    """The paper's EM from the SVD of the joined views. Yields each step's log-likelihood."""
    views, x = [y - y.mean(axis=0) for y in views], x - x.mean(axis=0)
    n, n_views, joint = len(x), len(views), np.arange(ranks[0])
    edges = np.cumsum(ranks)
    blocks = [joint, *(np.arange(edges[k], edges[k + 1]) for k in range(n_views))]
    own = [np.concatenate([joint, block]) for block in blocks[1:]]
    norms = np.where(np.arange(edges[-1]) < ranks[0], n_views**-0.5, 1.0)
    squares, sizes = [np.sum(y**2) for y in views], np.array([y.shape[1] for y in views])
    solver = np.linalg.pinv(x)

    def leading(matrix, rank):
        left, values, _ = np.linalg.svd(matrix, full_matrices=False)
        return left[:, :rank] * values[:rank]

    shared = leading(np.hstack(views), ranks[0])
    rests = [y - shared @ np.linalg.lstsq(shared, y)[0] for y in views]
    u = np.hstack([shared, *map(leading, rests, ranks[1:])])
    spread = np.zeros((edges[-1], edges[-1]))
    while True:
        second = u.T @ u + n * spread
        means = x @ (solver @ u)
        residual = (u - means).T @ (u - means) / n + spread
        sigma = scipy.linalg.block_diag(*(residual[np.ix_(b, b)] for b in blocks))
        precision, scores, constant = np.zeros_like(sigma), np.zeros_like(u), 0.0
        for y, factors, total, p in zip(views, own, squares, sizes, strict=True):
            cross, square = y.T @ u[:, factors], np.ix_(factors, factors)
            if orthogonal:
                left, _, right = np.linalg.svd(cross * norms[factors], full_matrices=False)
                v = left @ right * norms[factors]
            else:
                v = np.linalg.solve(second[square], cross.T).T
            noise = (total - 2 * np.sum(v * cross) + np.sum(v.T @ v * second[square])) / (n * p)
            precision[square] += v.T @ v / noise
            scores[:, factors] += y @ v / noise
            constant += total / noise + n * p * np.log(2 * np.pi * noise)
        spread = np.linalg.inv(np.linalg.inv(sigma) + precision)
        surprise = scores - means @ precision
        u = means + surprise @ spread
        log_det = np.linalg.slogdet(np.eye(len(sigma)) + precision @ sigma)[1]
        yield -(constant + n * log_det - np.sum(means * scores) - np.sum(u * surprise)) / 2
