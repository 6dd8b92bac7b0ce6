"""`agfgen run`: solves a case file."""

import argparse

from agfgen.case.reader import Case
from agfgen.cli.case_command import execute_case, heading
from agfgen.cli.commands import Report, describe_iterations, describe_seconds
from agfgen.cli.console import Console
from agfgen.cli.results import Results
from agfgen.forms.terminals import AXES
from agfgen.solvers.options import Info


def _boundary_table(report: Report) -> list[str]:
    width = max(map(len, ["boundary", *report["force"]]))
    axes = AXES[: len(report["cells"])]
    titles = [*(f"force {axis}" for axis in axes), "flux out"]
    lines = [f"  {'boundary':<{width}}" + "".join(f"{title:>14}" for title in titles)]
    for name, force in report["force"].items():
        values = [*force, report["flux"][name]]
        lines.append(f"  {name:<{width}}" + "".join(f"{value:>14.6g}" for value in values))
    return lines


def _summary(report: Report) -> str:
    lines = [
        f"{report['case']}: {' x '.join(map(str, report['cells']))} cells",
        f"  unknowns    {report['unknowns']:,}",
        f"  iterations  {describe_iterations(report['iterations'])}",
        f"  seconds     {describe_seconds(report['seconds'])}",
    ]
    if report["force"]:
        lines += ["", *_boundary_table(report)]
    return "\n".join(lines)


def _run(case: Case, options: argparse.Namespace, console: Console) -> tuple[Report, str]:
    results = Results(options.out, options.case.stem)
    case.foresee()
    with console.stage("geometry", "cutting the grid"):
        domain = case.domain()
    info: Info = {}
    with console.stage("assemble", "numbering the unknowns"):
        flow = case.solve(case.problem(domain), info)
    console.split_off_solve(info["seconds"]["solve"])
    with console.stage("forces", "integrating forces and fluxes"):
        facts = heading(case, options.case) | {
            "unknowns": int(info["unknowns"]),
            "iterations": int(info["iterations"]),
            "residual": float(info["residual"]),
            "force": {name: flow.force(name).tolist() for name in domain.boundary.areas},
            "flux": {name: flow.flux(name) for name in domain.boundary.areas},
        }
    report = results.save(console, facts, flow, velocity=flow.velocity, pressure=flow.pressure)
    return report, _summary(report)


def execute(options: argparse.Namespace) -> None:
    execute_case(_run, options)
