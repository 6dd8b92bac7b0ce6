"""Seeded coupled problems with known solutions, in which fields, equations and coefficients span 24 decades.

`python tests/support/random_systems.py FIRST LAST` checks a range of seeds, and counts what came of them.
"""

import sys
import warnings
from collections import Counter
from functools import cache, reduce
from operator import mul
from unittest import mock

import numpy as np
import scipy.sparse.linalg
import sympy as sp
from sympy.abc import x, y

import agfgen as ag
from agfgen import dot, ds, dx, grad
from agfgen.solvers import strategies

SOLVERS = ("auto", "direct", "iterative", scipy.sparse.linalg.spsolve)
SHAPES = (2 + x * y - x**2, 1 + y**2 + x, 3 - x * y + y)
PLAIN_ERROR = 1e-6
ANY_ERROR = 1e-3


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

        def one_for_each_field():
            return [ag.Constant(1.0) for _ in range(count)]

        self.units = one_for_each_field()
        self.weights = one_for_each_field()  # of the equations
        self.lower = one_for_each_field()  # the first is the size of the solution in the lower region
        self.diffusion = one_for_each_field()
        self.layer = one_for_each_field()
        self.reaction = one_for_each_field()
        self.robin = one_for_each_field()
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
                    value = 10 ** random.uniform(-wide, wide)
                    constant.value = value if random.random() >= zeros else 0.0

        set_some([*self.units, *self.weights, *self.lower], 12)
        set_some([*self.diffusion, *self.layer, *self.robin], 1 if plain else 12)
        set_some([*self.reaction, *self.exchange.values()], 1 if plain else 12, zeros=0.4)

    def error(self, solver):
        """The worst relative one, over fields and regions."""
        found = ag.solve(self.equation, solver=solver)
        errors = []
        for exact, uh in zip(self.exact, found if isinstance(found, tuple) else [found], strict=True):
            for part in self.parts:
                measure = dx(domain=uh.space.domain)
                inside = sp.Piecewise((1, part), (0, True))
                squared_error = ag.assemble(inside * (uh - exact) ** 2 * measure)
                errors.append(squared_error / ag.assemble(inside * exact**2 * measure))
        return max(errors) ** 0.5


problem_of = cache(Coupled)


def error_unless_notice(problem, solver, plain):
    """None if the solver raises or warns, which it must not on a plain problem."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", ag.AgfgenWarning)
        warnings.simplefilter("ignore", scipy.sparse.linalg.MatrixRankWarning)
        try:
            return problem.error(solver)
        except (ag.AgfgenError, ag.AgfgenWarning) as notice:
            assert not plain, f"{solver}: {notice}"
            return None


def outcomes(seed):
    """For each solver, of a solve and of another after a change: the error, or None if the solver gave notice."""
    results = []
    plain = seed % 2 == 0
    # These small systems then iterate, and lend their solvers, as large ones do.
    with mock.patch.dict(strategies.SMALL_LIMIT, {2: 100}):
        for solver in SOLVERS:
            random = np.random.default_rng(seed)
            problem = problem_of(int(random.integers(1, 4)), int(random.integers(1, 3)))
            for share in (1, 0.3):
                problem.draw(random, plain, share)
                error = error_unless_notice(problem, solver, plain)
                assert error is None or error < (PLAIN_ERROR if plain else ANY_ERROR), f"{solver}: {error:.1e}"
                results.append((getattr(solver, "__name__", solver), error))
    return results


def main(first, last):
    counts = Counter()
    worst = Counter()
    for seed in range(first, last):
        kind = "hard" if seed % 2 else "plain"
        try:
            for solver, error in outcomes(seed):
                counts[kind, solver, "gave notice" if error is None else "right"] += 1
                worst[kind, solver] = max(worst[kind, solver], error or 0)
        except AssertionError as failure:
            counts["", "", "FAILED"] += 1
            print(f"seed {seed}: {failure}", flush=True)
    for (kind, solver, outcome), count in sorted(counts.items()):
        remark = f"(worst {worst[kind, solver]:.0e})" if outcome == "right" else ""
        print(kind, solver, outcome, count, remark)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]))
