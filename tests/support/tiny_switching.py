"""Switching models small enough to enumerate, with dense oracles that share no code with ours."""

from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pymc as pm
from scipy import linalg, special, stats

import pymc_dpssm as dp
from tests.support.oracle import Dense

U = np.array([0.5, -1.0, 0.3, 1.2, -0.4, 0.8])[:, None]
Y = np.array([[0.3, 1], [1.4, np.nan], [np.nan, -0.6], [-0.9, 0.2], [0.6, 1.1], [1.9, 0.4]])


class Enumerable:
    P = np.array([[0.7, 0.3], [0.4, 0.6]])
    initial = np.array([0.5, 0.5])
    n_times = 6

    def paths(self):
        return np.array(list(product(range(len(self.initial)), repeat=self.n_times)))

    def prior(self, z):
        P = np.broadcast_to(self.P, (len(z), *self.P.shape[-2:]))
        return self.initial[z[0]] * np.prod([P[t, z[t - 1], z[t]] for t in range(1, len(z))])

    def log_joint(self, z, y):
        prior = self.prior(z)
        return np.log(prior) + self.logp(z, y) if prior else -np.inf

    def exact_posterior(self):
        return special.softmax([self.log_joint(z, self.y) for z in self.paths()])


@dataclass
class Switching(Enumerable):
    """Each array has the regime first."""

    A: list
    H: list
    Q: list
    R: list
    B: list | None = None
    level: tuple = (0, 0, 0)
    P: np.ndarray = field(default_factory=lambda: Enumerable.P)
    initial: np.ndarray = field(default_factory=lambda: np.array([0.2, 0.8]))
    n_times: int = 6

    def __post_init__(self):
        self.A, self.H, self.Q, self.R = (
            np.array(m, float) for m in (self.A, self.H, self.Q, self.R)
        )
        self.m, self.p, self.n = self.H.shape
        self.B = np.zeros((self.m, self.n, 1)) if self.B is None else np.array(self.B, float)
        self.y, self.u = Y[: self.n_times, : self.p], U[: self.n_times]

    def dense(self, z):
        n_times, n, p = self.n_times, self.n, self.p
        return Dense(
            *(self.A[z], self.H[z], np.tile(np.eye(n), (n_times, 1, 1))),
            *(self.B[z, :, 0] * self.u, np.zeros((n_times, p)), np.zeros(n), np.eye(n)),
            *(
                np.zeros((n_times, n)),
                self.Q[z],
                np.outer(np.array(self.level)[z], np.ones(p)),
                self.R[z],
            ),
        )

    def logp(self, z, y):
        return self.dense(z).logp(y)

    def systems_and_noises(self):
        systems = [
            dp.LinearSystem(A, H, dp.Gaussian(cov=Q), control=B, initial_mean=0, initial_cov=1)
            for A, H, Q, B in zip(self.A, self.H, self.Q, self.B, strict=True)
        ]
        levels = zip(self.R, self.level, strict=False)
        return systems, [dp.Gaussian(cov=R, mean=mean) for R, mean in levels]

    def build(self):
        with pm.Model() as model:
            regime = dp.MarkovChain("z", self.P, self.initial, self.n_times)
            dp.SwitchingStateSpace("y", regime, *self.systems_and_noises(), self.u, self.y)
        return model

    def point(self, z):
        return {"z": z}


class BlackBox(Enumerable):
    """[y_t, x_{t+1}] = Gamma [x_t, u_t] + N(0, Pi), with correlations of 0.9 and -0.8."""

    Gamma = np.array([[[1.0, 0.5], [0.8, -0.4]], [[-0.5, -0.3], [0.3, 1.0]]])
    Pi = np.array([[[0.25, 0.45], [0.45, 1.0]], [[1.0, -0.4], [-0.4, 0.25]]])
    y, u = Y[:, :1], U

    def maps(self, z):
        """The covariance of (1, x_1, noises), and the matrices that turn it into x, y and e."""
        cov = linalg.block_diag(0, 2.0, *self.Pi[z])
        one, x, *noises = np.eye(len(cov))
        rows = []
        for t, k in enumerate(z):
            y, following = self.Gamma[k] @ [x, self.u[t, 0] * one] + noises[2 * t : 2 * t + 2]
            rows.append((x, y, noises[2 * t], noises[2 * t + 1]))
            x = following
        return cov, dict(zip("xyev", np.swapaxes(rows, 0, 1), strict=True))

    def logp(self, z, y):
        cov, maps = self.maps(z)
        to_y = maps["y"][seen := ~np.isnan(y[:, 0])]
        return stats.multivariate_normal(to_y[:, 0], to_y @ cov @ to_y.T).logpdf(y[seen, 0])

    def posterior(self, z, out):
        cov, maps = self.maps(z)
        to_y, out = maps["y"][seen := ~np.isnan(self.y[:, 0])], out(maps)
        gain = np.linalg.solve(to_y @ cov @ to_y.T, to_y @ cov @ out.T).T
        mean = out[:, 0] + gain @ (self.y[seen, 0] - to_y[:, 0])
        return mean, np.sqrt(np.diag((out - gain @ to_y) @ cov @ out.T))

    def build(self):
        with pm.Model() as model:
            prior = dp.JumpMarkovPrior(column_cov=1, scale=1, nu=5, initial_cov=2)
            dp.JumpMarkovSystem("y", 2, 1, self.u, self.y, prior)
        return model

    def point(self, z):
        return {"y_Gamma": self.Gamma, "y_Pi": self.Pi, "y_P": self.P, "y_regime": z}


LAGS = [[0.9, -0.4], [1, 0]]
TINY = {
    "one state": Switching(
        [[[0.9]], [[-0.5]]], [[[1]], [[0.6]]], [[[0.1]], [[1]]], [[[0.5]], [[0.2]]], [[[1]], [[-1]]]
    ),
    "singular state noise": Switching(
        [[[1, 1], [0, 1]], LAGS],
        [[[1, 0]]] * 2,
        [np.zeros((2, 2)), [[1, 2], [2, 4]]],
        [[[0.4]]] * 2,
    ),
    "no observation noise": Switching(
        [LAGS] * 2, [[[1, 0]]] * 2, [[[0.7, 0], [0, 0]]] * 2, [[[0]]] * 2, level=(-0.4, 1.1)
    ),
    "three regimes, two series": Switching(
        [[[0.9]], [[0]], [[-0.7]]],
        [[[1], [0.5]], [[1], [-1]], [[0.2], [1]]],
        [[[0.3]], [[1]], [[0]]],
        [[[1, 0.8], [0.8, 1]], np.eye(2) / 2, [[1, -0.5], [-0.5, 1]]],
        P=np.array([[0.6, 0.4, 0], [0, 0.5, 0.5], [0.3, 0.3, 0.4]]),
        initial=np.array([0.5, 0, 0.5]),
        n_times=4,
    ),
    "correlated noise": BlackBox(),
}
