"""The model `y ~ x + si(...)` written out from the paper, with SciPy and finite differences.

It shares no code with the package, and reads only a fit's public `params`, `sp` and `scale`.
"""

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import expit

# The inverse link, and the variance function.
FAMILIES = {
    "gaussian": (lambda eta: eta, np.ones_like),
    "poisson": (np.exp, lambda mu: mu),
    "gamma": (np.exp, np.square),
    "binomial": (expit, lambda mu: mu * (1 - mu)),
}
# For a mean over the standard normal distribution.
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS /= WEIGHTS.sum()


def jacobian(function, at, step=1e-6):
    """Return central differences, with a column for each element of `at`."""
    changes = [function(at + shift) - function(at - shift) for shift in step * np.eye(len(at))]
    return np.array(changes).T / (2 * step)


def unit(vector):
    return vector / np.linalg.norm(vector)


class ByHand:
    """ψ holds the intercept, x's slope, and for each index its k - 1 coefficients and its ratios.

    `groups` marks the rows of each index, if they differ. Further linear columns go in `linear`.
    """

    def __init__(self, res, data, response, names, k, weights=None, groups=None, linear=("x",)):
        self.res, self.k = res, k
        self.psi = res.params.to_numpy()
        self.y = data[response].to_numpy()
        self.z = data[list(names)].to_numpy()
        self.linear = np.column_stack([np.ones(len(data)), data[list(linear)].to_numpy(float)])
        self.weights = np.ones(len(data)) if weights is None else data[weights].to_numpy(float)
        self.groups = groups or [np.ones(len(data), bool)]
        self.mean, self.variance = FAMILIES[res.family]

    def places(self, j=0):
        """Return where ψ holds the coefficients and the ratios of index j."""
        start = self.linear.shape[1] + j * (self.k + self.z.shape[1] - 2)
        middle = start + self.k - 1
        return slice(start, middle), slice(middle, middle + self.z.shape[1] - 1)

    def alpha(self, psi, j=0):
        return unit(np.append(1, psi[self.places(j)[1]]))

    def curve(self, psi, z, j=0, order=0):
        """Return the centred curve of index j, or its slope, at some rows."""
        rows, alpha = self.groups[j], self.alpha(psi, j)
        u = self.z[rows] @ alpha
        low, high = u.min() - 0.001 * np.ptp(u), u.max() + 0.001 * np.ptp(u)
        knots = low + (high - low) / (self.k - 3) * np.arange(-3, self.k + 1)
        spline = BSpline(knots, np.append(psi[self.places(j)[0]], 0), 3)
        level = 0 if order else np.average(spline(u), weights=self.weights[rows])
        return spline(z @ alpha, order) - level

    def eta(self, psi):
        curves = (rows * self.curve(psi, self.z, j) for j, rows in enumerate(self.groups))
        return self.linear @ psi[: self.linear.shape[1]] + sum(curves)

    def penalty(self):
        """Return λ D'D on each curve's coefficients, the last of which is fixed at zero."""
        differences = np.diff(np.eye(self.k), 2, axis=0)[:, :-1]
        matrix = np.zeros((len(self.psi),) * 2)
        for j, sp in enumerate(self.res.sp):
            own = self.places(j)[0]
            matrix[own, own] = sp * differences.T @ differences
        return matrix

    def scores(self, psi):
        """Return each row's gradient of the log-likelihood, as rows."""
        mu = self.mean(self.eta(psi))
        slopes = jacobian(lambda at: self.mean(self.eta(at)), psi)
        return slopes * (self.weights * (self.y - mu) / self.variance(mu) / self.res.scale)[:, None]

    def information(self):
        mu = self.mean(self.eta(self.psi))
        slopes = jacobian(lambda at: self.mean(self.eta(at)), self.psi)
        return slopes.T * (self.weights / self.variance(mu) / self.res.scale) @ slopes

    def covariance(self):
        return np.linalg.inv(self.information() + self.penalty())

    def errors(self, function, covariance=None):
        """Return the delta method's standard errors of a function of ψ."""
        slopes = jacobian(function, self.psi)
        covariance = self.covariance() if covariance is None else covariance
        return np.sqrt(np.einsum("ij,ij->i", slopes @ covariance, slopes))
