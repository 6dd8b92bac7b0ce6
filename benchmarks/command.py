"""The whole process of `agfgen run`, against the same command of another checkout, such as an earlier release."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measure import ROOT, print_table

CASES = ("cylinder", "valve")


def seconds(checkout: Path, case: str, cache: Path, scratch: Path) -> float:
    settings = os.environ | {"AGFGEN_CACHE": str(cache), "AGFGEN_THREADS": "2"}
    settings["PYTHONPYCACHEPREFIX"] = str(scratch / "bytecode")  # which an installed package has
    settings.pop("PYTHONDONTWRITEBYTECODE", None)
    settings.pop("PYTHONPATH", None)
    command = [sys.executable, "-m", "agfgen", "run", ROOT / "examples" / f"{case}.toml", "--out", scratch / "out"]
    started = time.perf_counter()
    subprocess.run(command, cwd=checkout, env=settings, check=True, capture_output=True)
    return time.perf_counter() - started


def main(other: Path, repeats: int) -> None:
    """The two take turns, and each time is the best of a few."""
    checkouts = {"this": ROOT, "other": other}
    rows: dict[str, dict[str, float]] = {}
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        for name, checkout in checkouts.items():
            seconds(checkout, CASES[0], scratch / name, scratch)  # writes the bytecode
        for case in CASES:
            for number in range(repeats):
                for state in ("empty cache", "warm", "warm"):
                    row = rows.setdefault(f"{case}, {state}", {})
                    for name, checkout in checkouts.items():
                        taken = seconds(checkout, case, scratch / f"{name}-{case}-{number}", scratch)
                        row[name] = min(taken, row.get(name, taken))
    for row in rows.values():
        row["faster by"] = row["other"] / row["this"]
    print_table(rows, {"this": ".2f", "other": ".2f", "faster by": ".1f"})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout, as `git worktree add` makes")
    parser.add_argument("--repeats", type=int, default=2)
    main(**vars(parser.parse_args()))
