"""What the subcommands have in common: how they word their reports."""

import json
from collections.abc import Mapping
from typing import Any, TypeAlias

Report: TypeAlias = dict[str, Any]  # the JSON object of a command


def as_json(report: Report) -> str:
    return json.dumps(report, indent=2)


def describe_seconds(seconds: Mapping[str, float]) -> str:
    stages = ", ".join(f"{stage} {time:.2f}" for stage, time in seconds.items())
    return f"{sum(seconds.values()):.2f} ({stages})"


def describe_iterations(count: int) -> str:
    return str(count) if count else "0 (direct solve)"


def final_text(report: Report, summary: str, wants_json: bool) -> str:
    if wants_json:
        return as_json(report)
    if not report["files"]:
        return summary
    return f"{summary}\n\nWrote {', '.join(report['files'].values())}"
