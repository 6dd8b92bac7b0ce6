"""What the examples share: a command line made from the signature of `main`, and a place for results."""

import argparse
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

OUT = Path("out")


def command_line(main: Callable[..., Any]) -> None:
    parser = argparse.ArgumentParser(description=inspect.getmodule(main).__doc__)
    for name, parameter in inspect.signature(main).parameters.items():
        kind = {"action": "store_true"} if parameter.annotation is bool else {"type": parameter.annotation}
        parser.add_argument(f"--{name.replace('_', '-')}", default=parameter.default, **kind)
    main(**vars(parser.parse_args()))


def save(figure: Any, out: Path, name: str) -> None:
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / f"{name}.png", dpi=100)
    print(f"wrote {out / name}.png")


def print_row(*cells: Any) -> None:
    """A row of a Markdown table."""
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def print_header(titles: Sequence[str]) -> None:
    print_row(*titles)
    print("|---" * len(titles) + "|")
