"""What the subcommands have in common: how they are listed, and how they word their reports."""

import argparse
import json
from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias

Report: TypeAlias = dict[str, Any]  # the JSON object of a command


class Commands(Protocol):
    """What `add_subparsers` returns. argparse has no public name for it."""

    def add_parser(self, name: str, *, help: str, description: str) -> argparse.ArgumentParser: ...


def add_command(commands: Commands, name: str, summary: str) -> argparse.ArgumentParser:
    return commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")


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
