"""The README's script as a whole process, with an empty kernel cache and then with a warm one."""

import os
import re
import subprocess
import sys
import tempfile
import time

from benchmarks.measure import ROOT


def main() -> None:
    script = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1]
    with tempfile.TemporaryDirectory() as folder:
        settings = os.environ | {"AGFGEN_CACHE": folder, "AGFGEN_THREADS": "2"}
        settings.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
        for cache in ("empty", "warm", "warm"):
            started = time.perf_counter()
            done = subprocess.run(
                [sys.executable, "-c", script], cwd=folder, env=settings, check=True, capture_output=True, text=True
            )
            print(f"{cache}: {time.perf_counter() - started:.2f} s, force {done.stdout.strip()}")


if __name__ == "__main__":
    main()
