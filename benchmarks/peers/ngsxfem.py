"""Times ngsxfem on the paper's problem: DIM CELLS. Prints one JSON line.

The settings are the fastest known with curved walls: order 2 Taylor-Hood with a ghost penalty on an
isoparametric mesh, one PARDISO factorisation of the scalar Laplacian, and CG on the pressure.
"""

import json
import math
import sys
import time
from typing import Any

import ngsolve as ng
import xfem
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh
from xfem.lsetcurv import LevelSetMeshAdaptation

from benchmarks.measure import peak_megabytes
from benchmarks.peers.popcorn import BUMPS

ORDER, NITSCHE, GHOST = 2, 40, 0.1
AXES = (ng.x, ng.y, ng.z)


def level_set(dim: int) -> Any:
    """Positive in the fluid."""
    if dim == 2:
        return ng.Norm(ng.CF((ng.x - 0.5, ng.y - 0.5))) - 0.3
    point = [2 * axis - 1 for axis in AXES]
    level = ng.sqrt(sum(c * c for c in point)) - 0.6
    for bump in BUMPS:
        level -= 2 * ng.exp(-25 * sum((c - b) * (c - b) for c, b in zip(point, bump, strict=True)))
    return level


class Geometry:
    def __init__(self, dim: int, cells: int, level: Any) -> None:
        # Deformed hexahedra lose accuracy, so 3D takes tetrahedra.
        self.mesh = MakeStructured2DMesh(True, cells, cells) if dim == 2 else MakeStructured3DMesh(False, cells)
        self.adaptation = LevelSetMeshAdaptation(self.mesh, ORDER, threshold=0.1, discontinuous_qn=True, heapsize=10**7)
        self.map, self.level = self.adaptation.CalcDeformation(level), self.adaptation.lset_p1
        self.marks = xfem.CutInfo(self.mesh, self.level)
        self.active, cut = self.marks.GetElementsOfType(xfem.HASPOS), self.marks.GetElementsOfType(xfem.IF)
        self.facets = xfem.GetFacetsWithNeighborTypes(self.mesh, self.active, b=cut, bnd_val_a=False, bnd_val_b=False)
        whole = ng.dx(definedonelements=self.marks.GetElementsOfType(xfem.POS), deformation=self.map)
        self.measures = {
            "fluid": [whole, self.cut_measure(xfem.POS, cut, 2 * ORDER)],
            "wall": [self.cut_measure(xfem.IF, cut, 2 * ORDER)],
            "ghost": [xfem.dFacetPatch(definedonelements=self.facets, deformation=self.map)],
            "box": [ng.ds(deformation=self.map, bonus_intorder=2)],
        }

    def cut_measure(self, part: Any, cells: Any, degree: int) -> Any:
        return xfem.dCut(self.level, part, definedonelements=cells, deformation=self.map, order=degree)

    def space(self, order: int) -> Any:
        full = ng.H1(self.mesh, order=order, dgjumps=True)
        return ng.Compress(full, xfem.GetDofsOfElements(full, self.active))

    def _assembled(self, form: Any, integrands: dict[str, Any]) -> Any:
        for name, integrand in integrands.items():
            for measure in self.measures[name]:
                form += integrand.Compile() * measure
        return form.Assemble()

    def matrix(self, trial: Any, test: Any, **integrands: Any) -> Any:
        spaces = {"space": test} if trial is test else {"trialspace": trial, "testspace": test}
        facets = self.facets if "ghost" in integrands else self.facets & ~self.facets
        form = xfem.RestrictedBilinearForm(
            **spaces, element_restriction=self.active, facet_restriction=facets, check_unused=False
        )
        return self._assembled(form, integrands).mat

    def vector(self, test: Any, **integrands: Any) -> Any:
        return self._assembled(ng.LinearForm(test), integrands).vec


def ghost(a: Any, b: Any) -> Any:
    return GHOST * (a - a.Other()) * (b - b.Other())


def main(dim: int, cells: int) -> None:
    x, y, z = AXES
    spin = (0.5 - y, x + 0.3) if dim == 2 else (y - 0.5, -x - z - 0.3, y - 0.5)
    speed = ng.sqrt(sum(c * c for c in spin))
    exact, pressure, level = [c / speed for c in spin], x * x * x * y * y * y, level_set(dim).Compile()
    slopes = [ng.CF(tuple(c.Diff(axis) for axis in AXES[:dim])) for c in exact]
    loads = [pressure.Diff(AXES[i]) - sum(c.Diff(a).Diff(a) for a in AXES[:dim]) for i, c in enumerate(exact)]

    started = time.perf_counter()
    geometry = Geometry(dim, cells, level)
    V, Q = geometry.space(ORDER), geometry.space(ORDER - 1)
    (u, v), (p, q) = V.TnT(), Q.TnT()
    n, outward, du, dv = -ng.Normalize(ng.grad(geometry.level)), ng.specialcf.normal(dim), ng.grad(u), ng.grad(v)
    weak = NITSCHE * cells * v - dv * n
    stiffness = geometry.matrix(V, V, fluid=du * dv, wall=u * weak - du * n * v, ghost=cells**2 * ghost(u, v))
    inverse = stiffness.Inverse(
        inverse="pardiso", flags={"symmetric": True, "ordering": "metis", "refinement": 0, "iparm26": 0}
    )
    schur = geometry.matrix(Q, Q, ghost=ghost(p, q))
    right = (-1 * geometry.vector(Q, wall=ng.CF(tuple(exact)) * n * q)).Evaluate()
    components = []
    for i in range(dim):
        traction = slopes[i] * outward - pressure * outward[i]
        load = geometry.vector(V, fluid=loads[i] * v, wall=exact[i] * weak, box=traction * v)
        divergence = geometry.matrix(V, Q, fluid=-du[i] * q, wall=n[i] * u * q)
        schur = schur + divergence @ inverse @ divergence.T
        right += divergence @ inverse * load
        components.append((ng.GridFunction(V), load, divergence))
    mass = geometry.matrix(Q, Q, fluid=p * q, ghost=ghost(p, q)).Inverse(inverse="sparsecholesky")
    solver, ph = ng.CGSolver(schur, mass, tol=1e-10, maxiter=300), ng.GridFunction(Q)
    ph.vec.data = solver * right
    for uh, load, divergence in components:
        uh.vec.data = inverse * (load - divergence.T * ph.vec).Evaluate()
    result = {"seconds": time.perf_counter() - started, "MB": peak_megabytes(), "iterations": solver.iterations}

    def norm(errors: list[Any]) -> float:
        fluid = geometry.cut_measure(xfem.POS, geometry.active, 2 * ORDER + 2)
        return math.sqrt(ng.Integrate(sum(e * e for e in errors).Compile() * fluid, geometry.mesh))

    result["unknowns"] = dim * V.ndof + Q.ndof
    result["velocity L2"] = norm([uh - c for (uh, _, _), c in zip(components, exact, strict=True)])
    result["velocity H1"] = norm([ng.grad(uh) - c for (uh, _, _), c in zip(components, slopes, strict=True)])
    result["pressure L2"] = norm([ph - pressure])
    print(json.dumps(result))


if __name__ == "__main__":
    ng.SetNumThreads(2)
    ng.SetHeapSize(10**8)
    with ng.TaskManager():
        main(*map(int, sys.argv[1:]))
