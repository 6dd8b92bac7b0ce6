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
from agfgen.assembly.assemble import assemble_operator
from agfgen.assembly.integrals import PreparedForm
from agfgen.assembly.parts import sparse_source
from agfgen.codegen.source import TEMPLATES, Source
from agfgen.jit.compiler import find_compiler
from agfgen.linalg import vectors
from agfgen.solvers.preconditioners.patches import Boundary, Patches
from benchmarks.measure import print_table
from examples.manufactured import popcorn, unit_domain


def seconds(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=8))


def packed_share(source: Source) -> float:
    """Of the floating-point instructions that the compiler emits, those on several numbers at once (x86-64 only)."""
    compiler = find_compiler()
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.c")).write_text(source.text())
        command = [*compiler.command, *compiler.flags, f"-I{TEMPLATES}", "-S", "-o", "-", str(path)]
        kinds = re.findall(
            r"\bv?(?:fn?m(?:add|sub)\d*|mul|add|sub)([ps])d\b", subprocess.check_output(command, text=True)
        )
    return kinds.count("p") / len(kinds) if platform.machine() == "x86_64" else float("nan")


def row(time: float, size: float, operations: float, source: Source) -> dict[str, float]:
    return {
        "ms": 1e3 * time,
        "GB/s": size / time / 1e9,
        "Gflop/s": operations / time / 1e9,
        "packed": packed_share(source),
    }


def main(cells: int = 48) -> None:
    a, b, c = np.ones((3, 2**25))
    rows = {
        "machine: triad": row(seconds(lambda: vectors.mix(a, 2, b, 1, c)), 3 * a.nbytes, 2 * len(a), vectors.SOURCE)
    }
    form = ag.Stokes(unit_domain(3, cells, ~popcorn()), velocity={"body": 0}, traction={"*": 0}).forms[0]
    prepared = PreparedForm(form)
    viscous = assemble_operator(prepared, prepared.test, prepared.trial).blocks[0][0]
    (uniform, sparse), (x, y) = viscous.parts, np.random.default_rng(0).random((2, viscous.test.dim))
    count, entries = len(uniform.pieces), sparse.matrix.nnz
    # The flops are those of the dense local matrix that the folded one replaces.
    rows["whole cells"] = row(
        seconds(lambda: uniform.add_product(x, y, 1)), 3 * x.nbytes + 108 * count, 6 * 729 * count, uniform.source
    )
    rows["sparse rest"] = row(
        seconds(lambda: sparse.apply(x, y)), 12 * entries + y.nbytes, 6 * entries, sparse_source(3)
    )
    boundary = Boundary(viscous)
    patches = Patches(boundary, False)
    factors, members = (patches.struct._members[key] for key in ("factors", "members"))
    entries = int(np.diff(boundary.matrix.indptr)[members].sum())
    rows["patch solves"] = row(
        seconds(lambda: patches.relax(x, y)),
        factors.nbytes + 12 * entries,
        12 * factors.size + 6 * entries,
        patches.source,
    )
    basis = vectors.Basis(len(x))
    for _ in range(16):
        basis.append(x, 1.0)
    rows["GMRES projection"] = row(seconds(lambda: basis.project(x)), 9 * x.nbytes, 32 * len(x), vectors.SOURCE)
    square = np.ones((3000, 3000))
    rows["machine: BLAS matrix product"] = {"Gflop/s": 2 * 3000**3 / seconds(lambda: square @ square) / 1e9}
    print_table(rows, {"ms": ".1f", "GB/s": ".0f", "Gflop/s": ".0f", "packed": ".0%"})


if __name__ == "__main__":
    main()
