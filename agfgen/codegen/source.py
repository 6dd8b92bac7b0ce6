"""A C file that is known by its signature, and rendered only when no compiled copy exists."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import jinja2

Variables: TypeAlias = dict[str, object]  # of a template

PACKAGE = Path(__file__).parent.parent
# A wheel holds the two folders inside the package, and a checkout beside it.
_HOME = PACKAGE if (PACKAGE / "templates").is_dir() else PACKAGE.parent
TEMPLATES = _HOME / "templates"
GENERATED = _HOME / "generated"
HEADER = "agfgen.h"
INDEX = "index.json"


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


@cache
def generator_digest() -> str:
    """Changes with anything that shapes the C."""
    files = [*TEMPLATES.rglob("*.j2"), *TEMPLATES.glob("*.h")]
    files += [*PACKAGE.glob("codegen/*.py"), *PACKAGE.glob("elements/*.py")]
    return digest(sorted((path.parent.name, path.name, path.read_bytes()) for path in files))


@cache
def _environment() -> "jinja2.Environment":
    import jinja2  # a warm cache never needs it

    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


@cache
def _shipped() -> dict[str, str]:
    """File names in generated/ by signature, unless another version of the generator wrote them."""
    try:
        index = json.loads((GENERATED / INDEX).read_text(encoding="utf-8"))
        return dict(index["files"]) if index["generator"] == generator_digest() else {}
    except (OSError, ValueError, LookupError, TypeError):
        return {}


@dataclass(frozen=True)
class Source:
    """`inputs` must determine the text. `context` does the costly part, and gives the template's variables."""

    name: str = field(compare=False)
    template: str
    inputs: object
    context: Callable[[], Variables] = field(compare=False)

    @cached_property
    def signature(self) -> str:
        return digest(self.template, self.inputs)

    def render(self) -> str:
        return _environment().get_template(self.template).render(**self.context())

    def shipped_text(self) -> str | None:
        """Its file in generated/, if there is one."""
        try:
            return (GENERATED / _shipped()[self.signature]).read_text(encoding="utf-8")
        except (KeyError, OSError, ValueError):
            return None

    def text(self) -> str:
        """The C to compile."""
        return self.shipped_text() or self.render()


@cache
def plain_source(template: str, **variables: int) -> Source:
    """A template that needs only a few sizes."""
    stem = Path(template).name.split(".")[0]
    settings = [f"{key}{int(value)}" for key, value in variables.items()]
    name = "_".join([stem, *settings])
    return Source(name, template, tuple(variables.items()), lambda: dict(variables))
