"""Seconds from sympy to loaded kernels with an empty cache, and the stack that those kernels use."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import sympy as sp

import agfgen as ag
from agfgen.assembly.integrals import PreparedForm
from agfgen.codegen.source import TEMPLATES, Source
from agfgen.forms.form import Form
from agfgen.jit.compiler import find_compiler
from agfgen.jit.library import load_all
from benchmarks.measure import measure, print_table


def neo_hookean(domain: ag.Domain) -> list[Form]:
    u = ag.Function(ag.FunctionSpace(domain, "Q", 2, shape=(3,)))
    F = ag.Identity(3) + ag.grad(u)
    energy = ((ag.tr(F.T * F) - 3) / 2 - sp.log(F.det()) + sp.log(F.det()) ** 2) * ag.dx
    residual = ag.derivative(energy, u)
    return [residual, ag.derivative(residual, u)]


def stokes(domain: ag.Domain) -> list[Form]:
    return list(ag.Stokes(domain, order=4, force=(0, 0, 1), velocity={"*": (1, 0, 0)}).forms)


CASES = {"neo-Hookean tangent, order 2": neo_hookean, "Stokes, order 4": stokes}


def stack_use(source: Source) -> list[tuple[str, int, str]]:
    """Each function's name and bytes, and whether those are static, bounded or dynamic."""
    compiler = find_compiler()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.c").write_text(source.text(), encoding="utf-8")
        command = [*compiler.command, *compiler.flags, f"-I{TEMPLATES}", "-fstack-usage", "-c", "kernel.c"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        rows = [line.split("\t") for line in Path(folder, "kernel.su").read_text().splitlines()]
    return [(place.split(":")[-1], int(size), kind) for place, size, kind in rows]


def run(case: str) -> None:
    domain = ag.Domain(ag.Grid((0, 0, 0), (1, 1, 1), 3), ag.HalfSpace((0.9, 0.9, 0.9), (1, 1, 1)))
    started, used = time.perf_counter(), sum(os.times()[:4])
    sources = [source for form in CASES[case](domain) for source in PreparedForm(form).sources]
    load_all(sources)
    seconds, cpu = time.perf_counter() - started, sum(os.times()[:4]) - used  # with the compiler's share
    stacks = {f"{source.name} {source.signature[:4]}": stack_use(source) for source in dict.fromkeys(sources)}
    print(json.dumps({"seconds": seconds, "cpu": cpu, "stacks": stacks}))


def main() -> None:
    for case in CASES:
        with tempfile.TemporaryDirectory() as os.environ["AGFGEN_CACHE"]:
            result = measure("benchmarks.generation", case, threads=1)
        print(f"\n{case}: {result['seconds']:.1f} s on one thread, with {result['cpu']:.1f} s of CPU\n")
        rows = {
            kernel: {"largest frame, bytes": max(row[1] for row in use), "grows": any(r[2] == "dynamic" for r in use)}
            for kernel, use in result["stacks"].items()
        }
        print_table(rows, {"largest frame, bytes": ",", "grows": ""})


if __name__ == "__main__":
    run(sys.argv[1]) if sys.argv[1:] else main()
