"""Tiny mixture models with prior simulators and exact posteriors, in NumPy and SciPy alone."""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import product

import numpy as np
from scipy import linalg, stats

ALPHA, KAPPA, NU, CAPACITY = 1.3, 0.5, 4.0, 8
ADDED_VARIANCE = 2.0  # of the initial states of the added systems
WEIGHTS, MEANS, VARIANCES = (
    np.array([0.5, 0.3, 0.2]),
    np.array([0, 1.5, -1]),
    np.array([0.1, 0.5, 3]),
)


def _season(period):
    return np.vstack([-np.ones(period - 1), np.eye(period - 2, period - 1)])


@dataclass
class Tiny:
    """x_t = A x_{t-1} + v_t, y_t = H x_t + w_t, x_0 ~ N(0, I); the other noise is N(0, 0.3 I).

    In a `panel` a new member starts at every third time, and sees the state as 1.5 H x if odd.
    With `fixed`, y also gets a fixed season and two regressors; with `undriven` a random season.
    """

    in_state: bool
    finite: bool = False
    panel: bool = False
    fixed: bool = False
    undriven: bool = False
    p_active: float = 1.0
    discount: float = 0.0
    A: np.ndarray = field(default_factory=lambda: np.array([[0.8]]))
    H: np.ndarray = field(default_factory=lambda: np.array([[1.0]]))

    @property
    def size(self):
        return self.H.shape[1] if self.in_state else len(self.H)

    @property
    def mu(self):
        return np.array([0.4, -0.2])[: self.size]

    @property
    def scale(self):
        return np.array([[1.5, 0.6], [0.6, 1.0]])[: self.size, : self.size]

    def options(self, before):
        """The labels that can follow `before`, with their probabilities."""
        if self.finite:
            return np.arange(3), WEIGHTS
        counts = np.bincount([label for label in before if label >= 0]).astype(float)
        seats = np.append(counts - self.discount, ALPHA + self.discount * len(counts))
        chances = np.append(1 - self.p_active, self.p_active * seats / seats.sum())
        return np.arange(-1, len(seats)), chances

    def label_prior(self, n_times):
        prior = {(): 1.0}
        for _ in range(n_times):
            prior = {
                (*before, int(label)): weight * chance
                for before, weight in prior.items()
                for label, chance in zip(*self.options(before), strict=True)
                if chance > 0
            }
        return prior

    def draw_labels(self, n_times, rng):
        labels = []
        for _ in range(n_times):
            options, chances = self.options(labels)
            labels.append(options[np.searchsorted(chances.cumsum(), rng.random())])
        return np.array(labels)

    def draw_clusters(self, count, rng):
        """Means (count, slots, d) and covariances (count, slots, d, d)."""
        if self.finite:
            return np.tile(MEANS[:, None], (count, 1, 1)), np.tile(
                VARIANCES[:, None, None], (count, 1, 1, 1)
            )
        shape = count, CAPACITY, self.size
        covs = (
            stats.invwishart(NU, self.scale).rvs(count * CAPACITY, rng).reshape(*shape, self.size)
        )
        normals = rng.normal(size=(*shape, 1))
        return self.mu + (np.linalg.cholesky(covs / KAPPA) @ normals)[..., 0], covs

    def members(self, y):
        return np.split(y, range(3, len(y), 3)) if self.panel else [y]

    def maps(self, n_times):
        """y = effect @ (the mixture noise, flattened) + N(0, rest)."""
        lengths = map(len, self.members(np.arange(n_times)))
        by_member = [self.member_maps(length, 1 + s % 2 / 2) for s, length in enumerate(lengths)]
        effect, rest = (linalg.block_diag(*blocks) for blocks in zip(*by_member, strict=True))
        return effect.reshape(len(effect), n_times, -1), rest

    def member_maps(self, n_times, gain):
        p, n = self.H.shape
        seen = [gain * self.H @ np.linalg.matrix_power(self.A, k) for k in range(n_times + 1)]
        lagged = [[seen[abs(t - s)] * (s <= t) for s in range(n_times)] for t in range(n_times)]
        of_v, of_w, of_start = np.block(lagged), np.eye(n_times * p), np.vstack(seen[1:])
        effect, other = (of_v, of_w) if self.in_state else (of_w, of_v)
        assert of_v.shape[1] == n_times * n
        rest = 0.3 * other @ other.T + of_start @ of_start.T
        for transition, design, noise_variance in self.added_systems(n_times):
            powers = [np.linalg.matrix_power(transition, k) for k in range(n_times + 1)]
            of_start = np.vstack([design[t] @ powers[t + 1] for t in range(n_times)])
            times = range(n_times)
            of_v = np.block(
                [[design[t] @ powers[abs(t - s)][:, :1] * (s <= t) for s in times] for t in times]
            )
            rest = rest + ADDED_VARIANCE * of_start @ of_start.T + noise_variance * of_v @ of_v.T
        return effect, rest

    def added_systems(self, n_times):
        """Each one's transition, its design (T, p, n) and its first state's noise variance."""
        times, weights = np.arange(n_times), 1 - 1.5 * np.arange(len(self.H))[:, None]
        if self.fixed:
            # A step, which trades against a jump, and a pulse, which trades against an outlier.
            rows = np.column_stack([times >= 0, times < 0, times >= 1, times == 1])
            yield linalg.block_diag(_season(3), np.eye(2)), rows[:, None] * weights, 0.0
        if self.undriven:
            yield _season(5), np.tile(np.eye(4)[0] * weights, (n_times, 1, 1)), 3.0

    @staticmethod
    def law_of_y(maps, labels, means, covs):
        """For clusters with any leading axes."""
        effect = maps[0] * (labels >= 0)[:, None]
        mean = np.einsum("ita,...ta->...i", effect, means[..., labels, :])
        pairs = np.einsum("ita,jtb->tabij", effect, effect)
        return mean, maps[1] + np.tensordot(covs[..., labels, :, :], pairs, 3)

    def joint_densities(self, y, count=20_000):
        """The partitions, and p(partition, y) under each of `count` prior draws of the clusters."""
        maps, seen = self.maps(len(y)), ~np.isnan(y.ravel())
        clusters = self.draw_clusters(2 if self.finite else count, np.random.default_rng(0))
        prior, joint = self.label_prior(len(y)), []
        for labels, weight in prior.items():
            mean, cov = self.law_of_y(maps, np.array(labels), *clusters)
            offset, cov = (y.ravel() - mean)[:, seen, None], cov[:, seen][:, :, seen]
            distance = (offset * np.linalg.solve(cov, offset)).sum(axis=(1, 2))
            joint.append(weight * np.exp(-distance / 2) / np.sqrt(np.linalg.det(2 * np.pi * cov)))
        return list(prior), np.array(joint)

    def exact_posterior(self, y):
        """The partitions, their probabilities, and the standard errors of those."""
        partitions, joint = self.joint_densities(y)
        joint /= np.sum(joint, axis=0).mean()
        chances = joint.mean(axis=1)
        errors = (joint - chances[:, None] * joint.sum(axis=0)).std(axis=1) / np.sqrt(
            joint.shape[1]
        )
        return partitions, chances, errors

    def canonical(self, labels):
        """Labels numbered by first appearance."""
        order = {-1: -1}
        return tuple(
            labels if self.finite else (order.setdefault(k, len(order) - 1) for k in labels)
        )


@dataclass
class Persistent(Tiny):
    """A label repeats with the chance `persistence` ** gap, and the urn sees the other draws."""

    persistence: float = 0.6
    gaps: tuple = (1,) * 8

    def repeat_chance(self, t):
        return 0 if t == 0 or (self.panel and t % 3 == 0) else self.persistence ** self.gaps[t]

    def label_prior(self, n_times):
        paths = {((), ()): 1.0}  # by all labels, and the fresh ones among them
        for t in range(n_times):
            longer, chance = defaultdict(float), self.repeat_chance(t)
            for (labels, fresh), weight in paths.items():
                longer[labels + labels[-1:], fresh] += weight * chance
                for label, seat in zip(*self.options(fresh), strict=True):
                    new = (int(label),)
                    longer[labels + new, fresh + new] += weight * (1 - chance) * seat
            paths = {path: weight for path, weight in longer.items() if weight > 0}
        prior = defaultdict(float)
        for (labels, _), weight in paths.items():
            prior[labels] += weight
        return dict(prior)

    def draw_labels_and_weights(self, n_times, rng):
        """The labels, and the log weights of the slots and the rest."""
        is_fresh = rng.random(n_times) >= [self.repeat_chance(t) for t in range(n_times)]
        fresh = self.draw_labels(is_fresh.sum(), rng)
        counts, log_weights = np.bincount(fresh + 1)[1:], np.full(CAPACITY + 1, -np.inf)
        if not self.finite:
            shapes = np.append(counts - self.discount, ALPHA + self.discount * len(counts))
            log_weights[np.r_[: len(counts), -1]] = np.log(rng.dirichlet(shapes))
        return fresh[is_fresh.cumsum() - 1], log_weights


_PAIR = {"A": np.array([[0.9, 0.5], [0.0, 0.6]]), "H": np.array([[1.0, 0.0], [0.5, 1.0]])}
TINY = {
    f"{kind} {where}": Tiny(where == "state", **settings)
    for (kind, settings), where in product(
        {
            "finite": {"finite": True},
            "DP": {},
            "sparse Pitman-Yor": {"p_active": 0.7, "discount": 0.3},
            "bivariate DP": {"p_active": 0.9, **_PAIR},
            "panel DP": {"panel": True, "p_active": 0.8},
        }.items(),
        ["state", "obs"],
    )
}
TINY |= {
    "finite state, fixed": Tiny(True, finite=True, fixed=True),
    "sparse DP state, fixed": Tiny(True, p_active=0.7, fixed=True, A=np.eye(1)),
    "DP obs, fixed": Tiny(False, fixed=True),
    "bivariate DP state, fixed": Tiny(True, p_active=0.9, fixed=True, **_PAIR),
    "bivariate DP obs, fixed": Tiny(False, p_active=0.9, fixed=True, **_PAIR),
    "panel DP state, fixed": Tiny(True, p_active=0.8, fixed=True, panel=True),
    "sparse DP state, undriven": Tiny(True, p_active=0.7, fixed=True, undriven=True),
    "DP obs, undriven": Tiny(False, undriven=True),
}
PERSISTENT = {
    "finite state": Persistent(True, finite=True),
    "finite obs": Persistent(False, finite=True),
    "DP obs": Persistent(False),
    "sparse Pitman-Yor state": Persistent(True, p_active=0.7, discount=0.3),
    "sparse Pitman-Yor obs": Persistent(False, p_active=0.7, discount=0.3),
    "panel DP obs": Persistent(False, panel=True, p_active=0.8),
    "panel DP state": Persistent(True, panel=True),
    "bivariate DP obs": Persistent(False, p_active=0.9, **_PAIR),
    "DP obs, fixed": Persistent(False, fixed=True),
    "sparse DP state, undriven": Persistent(True, p_active=0.7, fixed=True, undriven=True),
}
