"""`agfgen check`: reports and draws a case's geometry, and checks its conditions, without solving."""

import argparse

from agfgen.case.reader import Case
from agfgen.cli.case_command import execute_case, heading
from agfgen.cli.commands import Report
from agfgen.cli.console import Console
from agfgen.cli.results import Results


def _check(case: Case, options: argparse.Namespace, console: Console) -> tuple[Report, str]:
    results = Results(options.out, f"{options.case.stem}-geometry")
    with console.stage("geometry", "cutting the grid"):
        domain = case.domain()
    with console.stage("conditions", "checking the conditions"):
        unknowns = int(case.problem(domain).space.dim)
        case.check_values(domain)
    facts = heading(case, options.case) | {
        "unknowns": unknowns,
        "volume": domain.mesh.volume,
        "regions": domain.mesh.region_count,
        "area": domain.boundary.areas,
    }
    if len(domain.mesh.material_names) > 1:
        facts["materials"] = dict(zip(domain.mesh.material_names, domain.mesh.material_volumes.tolist(), strict=True))
    report = results.save(console, facts, domain, domain=domain)
    return report, f"{domain}\n\nEvery boundary has its condition. A run has {unknowns:,} unknowns."


def execute(options: argparse.Namespace) -> None:
    execute_case(_check, options)
