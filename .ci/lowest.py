"""Prints a pip constraint for each lower bound in pyproject.toml, which holds that package at its bound."""

import re
import tomllib
from pathlib import Path


def main() -> None:
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    bounded = re.compile(r"([\w.-]+)>=([\d.]+)(,.*)?")
    if unbounded := [text for text in project["dependencies"] if not bounded.fullmatch(text)]:
        raise SystemExit(f"Give these a lower bound in pyproject.toml, as NAME>=VERSION: {', '.join(unbounded)}")
    extras = [text for extra in project["optional-dependencies"].values() for text in extra]
    for match in filter(None, map(bounded.fullmatch, project["dependencies"] + extras)):
        print(f"{match[1]}=={match[2]}")


if __name__ == "__main__":
    main()
