"""Algorithm 1 as printed: one node at a time, in NumPy, sharing no code with the package."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(eq=False)
class Node:
    low: np.ndarray
    high: np.ndarray
    h: int
    parent: "Node | None"
    lower: np.ndarray
    upper: np.ndarray
    decided: bool

    @property
    def x(self):
        return (self.low + self.high) / 2


class Algorithm1:
    def __init__(self, d, variances, lengthscales, noise_std, epsilon, delta, limit):
        self.d, self.m, self.epsilon, self.delta, self.limit = (
            d,
            len(variances),
            epsilon,
            delta,
            limit,
        )
        self.priors, self.noise_std = list(zip(variances, lengthscales, strict=True)), noise_std
        self.C_k = max(math.sqrt(variance) / length for variance, length in self.priors)
        self.h_max = limit
        if limit is None:
            self.h_max = next(h for h in range(999) if 16 * self.m * self.V(h) ** 2 < epsilon**2)
        wide = np.full(self.m, np.inf)
        self.nodes = [Node(np.zeros(d), np.ones(d), 0, None, -wide, wide, False)]
        self.X, self.Y, self.cache = np.empty((0, d)), np.empty((0, self.m)), {}

    def V(self, h):
        if self.limit is not None and h >= self.limit:
            return 0.0
        sides = [2.0 ** -len(range(axis, h, self.d)) for axis in range(self.d)]
        size = self.C_k * np.linalg.norm(sides)
        eta_1 = sum(2.0 ** -(n - 1) * math.sqrt(math.log(n)) for n in range(1, 60))
        eta_2 = sum(2.0 ** -(n - 1) * math.sqrt(n) for n in range(1, 60))
        inner = 2 * math.log(2 * math.pi**2 / 6) + h * math.log(2)
        inner += 2 * math.log(2 * max(h, 1) ** 2 * math.pi**2 * self.m / (6 * self.delta))
        inner += max(0, -4 * self.d * math.log(size))
        return 4 * size * (math.sqrt(inner) + eta_1 + eta_2 * math.sqrt(2 * self.d * math.log(2)))

    def posterior(self, node):
        if node not in self.cache:
            moments = []
            for j, (variance, length) in enumerate(self.priors):
                Z = np.vstack([node.x, self.X]) / length
                K = variance * np.exp(-0.5 * ((Z[:, None] - Z) ** 2).sum(-1))
                w = np.linalg.solve(K[1:, 1:] + self.noise_std**2 * np.eye(len(self.X)), K[1:, 0])
                moments.append((w @ self.Y[:, j], math.sqrt(variance - w @ K[1:, 0])))
            self.cache[node] = np.array(moments).T
        return self.cache[node]

    def round(self):
        """Returns "refined", "done", or the design to evaluate."""
        count = 2 * self.m * math.pi**2 * 2 ** (self.h_max + 1) * (len(self.X) + 1) ** 2
        root_beta = math.sqrt(2 * math.log(count / (3 * self.delta)))
        V = {h: self.V(h) for h in range(max(node.h for node in self.nodes) + 1)}
        for node in self.nodes:
            mean, std = self.posterior(node)
            lower, upper = mean - root_beta * std, mean + root_beta * std
            if node.parent is not None:
                mean, std = self.posterior(node.parent)
                lower = np.maximum(lower, mean - root_beta * std - V[node.h - 1])
                upper = np.minimum(upper, mean + root_beta * std + V[node.h - 1])
            node.lower = np.maximum(node.lower, lower - V[node.h])
            node.upper = np.minimum(node.upper, upper + V[node.h])

        def beats(a, b):
            return all(a >= b) and any(a > b)

        pessimistic = [
            a for a in self.nodes if not any(beats(b.lower, a.lower) for b in self.nodes)
        ]
        for node in [a for a in self.nodes if not a.decided and a not in pessimistic]:
            if any(all(node.upper <= p.lower + self.epsilon) for p in pessimistic):
                self.nodes.remove(node)
        for node in self.nodes:
            if not any(all(node.lower + self.epsilon <= other.upper) for other in self.nodes):
                node.decided = True
        if all(node.decided for node in self.nodes):
            return "done"

        widths = [np.linalg.norm(node.upper - node.lower) for node in self.nodes]
        i = next(i for i, width in enumerate(widths) if width >= max(widths) * (1 - 1e-9))
        node = self.nodes[i]
        if root_beta * np.linalg.norm(self.posterior(node)[1]) > math.sqrt(self.m) * V[node.h]:
            return node.x
        along = np.arange(self.d) == node.h % self.d
        halves = [
            (node.low, np.where(along, node.x, node.high)),
            (np.where(along, node.x, node.low), node.high),
        ]
        inherited = (node.h + 1, node, node.lower, node.upper, node.decided)
        self.nodes[i : i + 1] = [Node(low, high, *inherited) for low, high in halves]
        return "refined"

    def observe(self, x, y):
        self.X, self.Y, self.cache = np.vstack([self.X, x]), np.vstack([self.Y, y]), {}
