"""Times ngsxfem on a sphere that conducts ten times better than its surroundings: CELLS SOLVER. Prints one JSON line.

It takes order 2 on an isoparametric mesh, with Nitsche's terms at the interface and a ghost penalty on each side.
SOLVER is "pardiso", or a preconditioner for CG. The fastest known is "local", which is Jacobi's.
"""

import json
import math
import sys
import time

import ngsolve as ng
import xfem
from ngsolve.meshes import MakeStructured3DMesh
from xfem.lsetcurv import LevelSetMeshAdaptation

from benchmarks.measure import peak_megabytes
from benchmarks.peers.inclusion import CENTRE, CONTRAST, RADIUS, temperatures

ORDER, NITSCHE, GHOST = 2, 40, 0.1
SIDES = ((xfem.NEG, xfem.HASNEG, CONTRAST), (xfem.POS, xfem.HASPOS, 1))


def main(cells: int, solver: str) -> None:
    offsets = [axis - centre for axis, centre in zip((ng.x, ng.y, ng.z), CENTRE, strict=True)]
    distance = ng.sqrt(sum(c * c for c in offsets))
    exact = temperatures(offsets[0], distance)

    started = time.perf_counter()
    mesh = MakeStructured3DMesh(False, cells)
    adaptation = LevelSetMeshAdaptation(mesh, ORDER, threshold=0.1, discontinuous_qn=True, heapsize=10**7)
    deformation, level = adaptation.CalcDeformation((distance - RADIUS).Compile()), adaptation.lset_p1
    marks = xfem.CutInfo(mesh, level)
    cut = marks.GetElementsOfType(xfem.IF)
    full = ng.H1(mesh, order=ORDER, dirichlet=".*", dgjumps=True)
    actives = [marks.GetElementsOfType(active) for _, active, _ in SIDES]
    space = ng.FESpace([ng.Compress(full, xfem.GetDofsOfElements(full, active)) for active in actives], dgjumps=True)
    facets = [
        xfem.GetFacetsWithNeighborTypes(mesh, active, b=cut, bnd_val_a=False, bnd_val_b=False) for active in actives
    ]

    def cut_measure(part, elements, degree=2 * ORDER):
        return xfem.dCut(level, part, definedonelements=elements, deformation=deformation, order=degree)

    u, v = space.TnT()
    form = xfem.RestrictedBilinearForm(space, facet_restriction=facets[0] | facets[1], check_unused=False)
    for i, (part, _, k) in enumerate(SIDES):
        energy = (k * ng.grad(u[i]) * ng.grad(v[i])).Compile()
        form += energy * ng.dx(definedonelements=marks.GetElementsOfType(part), deformation=deformation)
        form += energy * cut_measure(part, cut)
        ghost = GHOST * k * cells**2 * (u[i] - u[i].Other()) * (v[i] - v[i].Other())
        form += ghost.Compile() * xfem.dFacetPatch(definedonelements=facets[i], deformation=deformation)
    n, harmonic = ng.Normalize(ng.grad(level)), 2 * CONTRAST / (CONTRAST + 1)
    (jump_u, mean_u), (jump_v, mean_v) = ((w[0] - w[1], (ng.grad(w[0]) + ng.grad(w[1])) * n / 2) for w in (u, v))
    joint = harmonic * (NITSCHE * cells * jump_u * jump_v - mean_u * jump_v - mean_v * jump_u)
    form += joint.Compile() * cut_measure(xfem.IF, cut)
    preconditioner = None if solver == "pardiso" else ng.Preconditioner(form, solver)
    form.Assemble()

    uh = ng.GridFunction(space)
    uh.components[1].Set(exact[1], ng.BND)
    if preconditioner is None:
        flags = {"symmetric": True, "ordering": "metis", "refinement": 0}
        inverse = form.mat.Inverse(space.FreeDofs(), inverse="pardiso", flags=flags)
    else:
        inverse = ng.CGSolver(form.mat, preconditioner.mat, tol=1e-8, maxiter=5000)
    uh.vec.data -= inverse * (form.mat * uh.vec).Evaluate()
    result = {"unknowns": space.ndof, "seconds": time.perf_counter() - started, "MB": peak_megabytes()}

    squares = [
        ng.Integrate(((uh.components[i] - exact[i]) ** 2).Compile() * cut_measure(part, actives[i], 6), mesh)
        for i, (part, _, _) in enumerate(SIDES)
    ]
    print(json.dumps(result | {"L2 error": math.sqrt(sum(squares))}))


if __name__ == "__main__":
    ng.SetNumThreads(2)
    ng.SetHeapSize(10**8)
    with ng.TaskManager():
        main(int(sys.argv[1]), sys.argv[2])
