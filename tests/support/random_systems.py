"""Seeded coupled problems with known solutions, in which fields, equations and coefficients span 24 decades.

`python tests/support/random_systems.py FIRST LAST` checks a range of seeds, and counts what came of them.
"""

import sys
import warnings
from collections import Counter
from functools import cache, reduce
from operator import mul

import numpy as np
import scipy.sparse.linalg
import sympy as sp
from sympy.abc import x, y

import agfgen as ag
from agfgen import dot, ds, dx, grad
from agfgen.solvers import strategies as attempts

SOLVERS = ("auto", "direct", "iterative", scipy.sparse.linalg.spsolve)
SHAPES = (2 + x * y - x**2, 1 + y**2 + x, 3 - x * y + y)
PLAIN_ERROR, ANY_ERROR = 1e-6, 1e-3


@cache
def domain_of(regions):
    shape = ag.Ball((0.5, 0.48), 0.44)
    if regions == 2:
        shape = ag.Box((0.03, 0.04), (0.96, 0.41)) | ag.Box((0.05, 0.58), (0.93, 0.97))
    return ag.Domain(ag.Grid((0, 0), (1, 1), 16), shape)


class Coupled:
    """Diffusion with a layer, reaction, exchange between fields and a Robin wall. All numbers are Constants."""

    def __init__(self, count, regions):
        domain = domain_of(regions)
        space = reduce(mul, [ag.FunctionSpace(domain, "Q", 2)] * count)
        self.units, self.weights, self.lower, self.diffusion, self.layer, self.reaction, self.robin = (
            [ag.Constant(1.0) for _ in range(count)] for _ in range(7)
        )
        self.exchange = {(i, j): ag.Constant(1.0) for i in range(count) for j in range(count) if i != j}
        below = sp.Piecewise((self.lower[0], y < 0.5), (1, True)) if regions == 2 else 1
        known = [below * shape for shape in SHAPES[:count]]
        self.exact = [unit * shape for unit, shape in zip(self.units, known, strict=True)]
        trials = [u / unit for u, unit in zip(ag.TrialFunctions(space), self.units, strict=True)]
        tests = [v * weight for v, weight in zip(ag.TestFunctions(space), self.weights, strict=True)]
        self.equation = self.form(trials, tests) == self.form(known, tests)
        self.parts = [(y < 0.5), (y > 0.5)] if regions == 2 else [True]

    def form(self, u, v):
        total = 0
        for i in range(len(u)):
            k = self.diffusion[i] * sp.Piecewise((self.layer[i], (x > 0.25) & (x < 0.625)), (1, True))
            total += (k * dot(grad(u[i]), grad(v[i])) + self.reaction[i] * u[i] * v[i]) * dx
            total += self.robin[i] * u[i] * v[i] * ds
        return total + sum(c * (u[i] - u[j]) * v[i] * dx for (i, j), c in self.exchange.items())

    def draw(self, random, plain, share):
        """Changes a share of the numbers. If `plain`, the problem is a mild one in other units."""

        def set_some(constants, decades, zeros=0.0):
            for constant in constants:
                if random.random() < share:
                    wide = decades if random.random() < 0.6 else 1
                    constant.value = 10 ** random.uniform(-wide, wide) * (random.random() >= zeros)

        set_some([*self.units, *self.weights, *self.lower], 12)
        set_some([*self.diffusion, *self.layer, *self.robin], 1 if plain else 12)
        set_some([*self.reaction, *self.exchange.values()], 1 if plain else 12, zeros=0.4)

    def error(self, solver):
        """The worst relative one, over fields and regions."""
        found = ag.solve(self.equation, solver=solver)
        errors = []
        for exact, uh in zip(self.exact, found if isinstance(found, tuple) else [found], strict=True):
            for part in self.parts:
                measure, inside = dx(domain=uh.space.domain), sp.Piecewise((1, part), (0, True))
                errors.append(
                    ag.assemble(inside * (uh - exact) ** 2 * measure) / ag.assemble(inside * exact**2 * measure)
                )
        return max(errors) ** 0.5


problem_of = cache(Coupled)


def outcomes(seed):
    """For each solver, of a solve and of another after a change: the error, or None if the solver gave notice."""
    results = []
    plain = seed % 2 == 0
    small = attempts._SMALL.copy()
    attempts._SMALL[2] = 100  # so that these small systems iterate, and lend their solvers, as large ones do
    try:
        for solver in SOLVERS:
            random = np.random.default_rng(seed)
            problem = problem_of(int(random.integers(1, 4)), int(random.integers(1, 3)))
            for share in (1, 0.3):
                problem.draw(random, plain, share)
                with warnings.catch_warnings():
                    warnings.simplefilter("error", ag.AgfgenWarning)
                    warnings.simplefilter("ignore", scipy.sparse.linalg.MatrixRankWarning)
                    try:
                        error = problem.error(solver)
                    except (ag.AgfgenError, ag.AgfgenWarning) as notice:
                        assert not plain, f"{solver}: {notice}"
                        error = None
                assert error is None or error < (PLAIN_ERROR if plain else ANY_ERROR), f"{solver}: {error:.1e}"
                results.append((getattr(solver, "__name__", solver), error))
    finally:
        attempts._SMALL.update(small)
    return results


if __name__ == "__main__":
    counts, worst = Counter(), Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            for solver, error in outcomes(seed):
                key = ("plain", "hard")[seed % 2], solver
                counts[*key, "gave notice" if error is None else "right"] += 1
                worst[key] = max(worst[key], error or 0)
        except AssertionError as failure:
            counts["", "", "FAILED"] += 1
            print(f"seed {seed}: {failure}", flush=True)
    for key, count in sorted(counts.items()):
        print(*key, count, f"(worst {worst[key[:2]]:.0e})" * (key[2] == "right"))
