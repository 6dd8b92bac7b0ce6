"""`agfgen run`: solves a case file."""

import argparse
from typing import Any

from agfgen.case.reader import Case
from agfgen.cli.case_command import add_parser, heading
from agfgen.cli.console import Console
from agfgen.cli.results import Results


def register(commands: Any) -> None:
    add_parser(commands, "run", "solve the flow in a case file, and write its results", _run)


def _summary(report: dict[str, Any]) -> str:
    cells, seconds = report["cells"], report["seconds"]
    stages = ", ".join(f"{stage} {time:.2f}" for stage, time in seconds.items())
    lines = [
        f"{report['case']}: {' x '.join(map(str, cells))} cells",
        f"  unknowns    {report['unknowns']:,}",
        f"  iterations  {report['iterations'] or '0 (direct solve)'}",
        f"  seconds     {sum(seconds.values()):.2f} ({stages})",
    ]
    if report["force"]:
        width = max(map(len, ["boundary", *report["force"]]))
        titles = [*(f"force {axis}" for axis in "xyz"[: len(cells)]), "flux out"]
        lines += ["", f"  {'boundary':<{width}}" + "".join(f"{title:>14}" for title in titles)]
        for name, force in report["force"].items():
            lines.append(f"  {name:<{width}}" + "".join(f"{value:>14.6g}" for value in (*force, report["flux"][name])))
    return "\n".join(lines)


def _run(case: Case, options: argparse.Namespace, console: Console) -> tuple[dict[str, Any], str]:
    results = Results(options.out, options.case.stem)
    with console.stage("geometry", "cutting the grid"):
        domain = case.domain()
    info: dict[str, Any] = {}
    with console.stage("assemble", "numbering the unknowns"):
        flow = case.solve(case.problem(domain), info)
    console.seconds["solve"] = info["seconds"]["solve"]
    console.seconds["assemble"] -= console.seconds["solve"]  # which leaves the spaces and penalties in it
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
