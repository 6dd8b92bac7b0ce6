"""Runs one measurement in a process of its own, so that its peak memory is its own."""

import json
import os
import resource
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def measure(
    module: str, *arguments: Any, python: str = sys.executable, threads: int = 2, ranks: int = 0
) -> dict[str, Any]:
    """The JSON object that `python -m module` prints last."""
    settings = {name: str(threads) for name in ("AGFGEN_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")}
    settings |= {"AGFGEN_MPI": "1"} if ranks else {}  # or a single rank would run plainly
    command = [*["mpiexec", "-n", str(ranks)] * (ranks > 0), python, "-m", module, *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | settings, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(command)} failed. docs/performance.md lists what the peers need.\n{done.stderr[-1500:]}")
    return json.loads(done.stdout.splitlines()[-1])


def print_table(rows: dict[str, dict[str, Any]], columns: dict[str, str]) -> None:
    """A Markdown table. `columns` maps each key to its format."""
    print("| | " + " | ".join(columns) + " |\n" + "|---" * (len(columns) + 1) + "|")
    for name, row in rows.items():
        cells = [format(row[key], style) if key in row else "" for key, style in columns.items()]
        print(f"| {name} | " + " | ".join(cells) + " |")
