"""The solver's main kernels against this machine's measured bandwidth and peak rate, and whether they vectorise.

It reaches into the package, so it is no model for a user's script.
"""

import platform
import re
import subprocess
import tempfile
import timeit
from collections.abc import Callable
from pathlib import Path

import numpy as np

import agfgen as ag
from agfgen.arrays import SINGLE
from agfgen.assembly.assemble import assemble_operator
from agfgen.assembly.integrals import PreparedForm
from agfgen.assembly.operators import Operator
from agfgen.codegen.source import TEMPLATES, Source
from agfgen.jit.compiler import find_compiler
from agfgen.jit.staples import vectors_source
from agfgen.linalg import vectors
from agfgen.solvers.preconditioners.patches import Patches, WallRows
from benchmarks.measure import print_table
from examples.manufactured import popcorn, unit_domain


def seconds(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=8))


def packed_share(source: Source) -> float:
    """Of the single-precision instructions that the compiler emits, those on several numbers at once (x86-64 only)."""
    compiler = find_compiler()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.c")
        path.write_text(source.text())
        command = [*compiler.command, *compiler.flags, f"-I{TEMPLATES}", "-S", "-o", "-", str(path)]
        assembly = subprocess.check_output(command, text=True)
    kinds = re.findall(r"\bv?(?:fn?m(?:add|sub)\d*|mul|add|sub)([ps])s\b", assembly)
    return kinds.count("p") / len(kinds) if platform.machine() == "x86_64" else float("nan")


def measured(work: Callable[[], object], source: Source, traffic: float, flops: float) -> dict[str, float]:
    """A row of the table. The `traffic` is in bytes."""
    time = seconds(work)
    return {
        "ms": 1e3 * time,
        "GB/s": traffic / time / 1e9,
        "Gflop/s": flops / time / 1e9,
        "packed": packed_share(source),
    }


def triad() -> dict[str, float]:
    out, x, y = np.ones((3, 2**26), SINGLE)
    return measured(lambda: vectors.axpby(2, x, 1, y, out=out), vectors_source(SINGLE), 3 * x.nbytes, 2 * len(x))


def viscous_block(cells: int) -> Operator:
    domain = unit_domain(3, cells, ~popcorn())
    form, _ = ag.Stokes(domain, velocity={"body": 0}, traction={"*": 0}).forms
    prepared = PreparedForm(form)
    return assemble_operator(prepared, prepared.test, prepared.trial).blocks[0][0]


def main(cells: int = 48) -> None:
    rows = {"machine: triad": triad()}
    viscous = viscous_block(cells)
    uniform, sparse = viscous.parts
    x, y = np.random.default_rng(0).random((2, viscous.test.dim), SINGLE)

    whole_cells = len(uniform.pieces)
    rows["whole cells"] = measured(
        lambda: uniform.add_product(x, y, 1),
        uniform.source(SINGLE),
        traffic=3 * x.nbytes + 108 * whole_cells,
        flops=6 * 729 * whole_cells,  # those of the dense local matrix that the modes replace
    )
    entries = sparse.matrix.nnz
    rows["sparse rest"] = measured(
        lambda: sparse.apply(x, y), sparse.source(SINGLE), traffic=8 * entries + y.nbytes, flops=6 * entries
    )

    patches = Patches(WallRows(viscous), staggered=False, precision=SINGLE)
    rows["patch solves"] = measured(
        lambda: patches.relax(x, y),
        patches.source,
        traffic=patches.factors.nbytes + 8 * patches.coupling_count,
        flops=12 * patches.factors.size + 6 * patches.coupling_count,
    )

    basis = vectors.Basis(np.empty(len(x)))
    for _ in range(16):
        basis.append(x, 1.0)
    rows["GMRES projection"] = measured(
        lambda: basis.project(x), vectors_source(SINGLE), traffic=17 * x.nbytes, flops=32 * len(x)
    )

    square = np.ones((3000, 3000), SINGLE)
    rows["machine: BLAS matrix product"] = {"Gflop/s": 2 * 3000**3 / seconds(lambda: square @ square) / 1e9}
    print_table(rows, {"ms": ".1f", "GB/s": ".0f", "Gflop/s": ".0f", "packed": ".0%"})


if __name__ == "__main__":
    main()
