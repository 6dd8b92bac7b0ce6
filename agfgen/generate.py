"""Collects the kernels of the shipped forms, or of a user's script, and names their files."""

import math
import re
import runpy
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from agfgen.assembly.assemble import assemble
from agfgen.assembly.integrals import PreparedForm
from agfgen.codegen.kernels import constraint_source, element_source, pair_source
from agfgen.codegen.source import Source
from agfgen.domain.domain import Domain
from agfgen.elements.element import Element
from agfgen.errors import AgfgenError
from agfgen.forms.arguments import FacetNormal, TestFunction
from agfgen.forms.form import Equation, Form, ds
from agfgen.forms.operators import dot
from agfgen.jit.library import recording
from agfgen.mesh.grid import Grid
from agfgen.problems.stokes import Stokes
from agfgen.shapes.base import Shape
from agfgen.shapes.primitives import Ball
from agfgen.shapes.regions import LEVEL_SET, walls_of
from agfgen.spaces.function import Function
from agfgen.spaces.space import FunctionSpace

# The condition on each part of the sample domain's boundary. Slip has more terms on a curved wall.
_CONDITIONS = {"xmin": "velocity", "xmax": "traction", "ymax": "slip", "wall": "curved_slip"}


class KernelSet:
    """The files of one script, or of one dimension and order. The cutter and the solvers' kernels are left out."""

    def __init__(self, title: str, prefix: str) -> None:
        self.title = title
        self.files: dict[str, Source] = {}  # by name
        self._prefix = prefix
        self._seen: set[str] = set()  # signatures

    def _free_name(self, words: str) -> str:
        stem = re.sub(r"[^a-z0-9]+", "_", words.lower()).strip("_")  # `a` and `A` are one file on macOS
        name = f"{stem}.c"
        number = 1
        while name in self.files:
            number += 1
            name = f"{stem}_{number}.c"
        return name

    def add(self, label: str, sources: Iterable[Source]) -> None:
        """A form's kernel is named after its first use. An element's is the same in every set, and so is its name."""
        for source in sources:
            if source.signature in self._seen:
                continue
            self._seen.add(source.signature)
            if source.template.startswith("elements/"):
                self.files[f"{source.name}.c"] = source
            elif source.template.startswith("forms/"):
                self.files[self._free_name(f"{self._prefix} {label} {source.name}")] = source

    @contextmanager
    def loaded_as(self, label: str) -> Iterator[None]:
        with recording() as sources:
            yield
        self.add(label, sources)


def _sample_domain(dim: int) -> Domain:
    """Kernels do not depend on the geometry, so a ball that cuts one corner cell serves."""
    return Domain(Grid([0] * dim, [1] * dim, 3), ~Ball([-1] * dim, math.sqrt(dim) + 0.1, name="wall"))


def _add_stokes(kernels: KernelSet, domain: Domain, order: int, extension: str) -> None:
    ones = (1,) * domain.dim
    constants = FunctionSpace(domain, "DP", 0, (domain.dim,))
    for slip in ("ymax", "wall"):
        problem = Stokes(
            domain, order, extension, force=ones, velocity={"*": ones}, traction={"xmax": ones}, slip=[slip]
        )
        with kernels.loaded_as("penalty"):
            forms = problem.forms
        for role, form in zip(("matrix", "load"), forms, strict=True):
            for prepared in PreparedForm(form).integrals:
                parts = prepared.integral.measure.parts
                parts = ("xmin",) if "xmin" in parts else parts  # it stands for all the rest
                conditions = [_CONDITIONS.get(part, part) for part in parts]
                kernels.add(" ".join([role, *conditions]), prepared.sources)
        flow = problem.result(tuple(map(Function, problem.space.parts)), iterations=0)
        for part in ("xmin", "xmax", slip):
            with kernels.loaded_as(f"force {_CONDITIONS[part]}"):
                flow.force(part)
                assemble(dot(FacetNormal(domain), TestFunction(constants)) * ds(part))  # for an ambient pressure
            with kernels.loaded_as(f"flux {_CONDITIONS[part]}"):
                flow.flux(part)


def shipped_kernels(dim: int, order: int) -> KernelSet:
    """The elements of an order, and Stokes by each algorithm that the order allows."""
    kernels = KernelSet(f"--dim {dim} --order {order}", f"stokes_q{order}")
    for element in (Element("Q", order, dim), Element("S", order, dim), Element("P", order - 1, dim)):
        pairs = [pair_source(element, trial) for trial in (element, Element("P", 0, dim))]
        kernels.add("", [element_source(element), constraint_source(element), *pairs])
    if order > 1:
        domain = _sample_domain(dim)
        for extension in ("serendipity", "standard") if order < 2 * dim else ("standard",):
            with kernels.loaded_as(""):
                _add_stokes(kernels, domain, order, extension)
    return kernels


def _run(script: Path) -> dict[str, object]:
    """Runs the script as `python script` would, and gives its top-level names."""
    path = str(script.absolute())
    saved_arguments = sys.argv
    saved_path = sys.path[:]
    sys.argv = [path]
    sys.path.insert(0, str(script.resolve().parent))
    try:
        return runpy.run_path(path, run_name="__main__")
    except (Exception, SystemExit) as error:
        calls = traceback.walk_tb(error.__traceback__)
        in_script = [(frame, line) for frame, line in calls if frame.f_code.co_filename == path]
        if isinstance(error, SystemExit) and not error.code:
            top_frame, _ = in_script[0]
            return dict(top_frame.f_globals)
        place = f", line {in_script[-1][1]}" if in_script else ""
        kind = "" if isinstance(error, AgfgenError) else f"{type(error).__name__}: "
        raise AgfgenError(f"{script}{place}: {kind}{error}") from error
    finally:
        sys.argv = saved_arguments
        sys.path[:] = saved_path


def _level_sets(shape: Shape, dims: list[int]) -> list[Source]:
    """A bare level set has no dimension, so it takes the first in which it makes sense."""
    try:
        walls = walls_of(shape.resolve(shape.dim or dims[0]))
    except AgfgenError:
        if len(dims) == 1:
            raise
        return _level_sets(shape, dims[1:])
    return [wall.level_set.source() for wall in walls if wall.kind == LEVEL_SET]


def _sources_of(thing: object, dims: list[int]) -> list[Source]:
    if isinstance(thing, Shape):
        return _level_sets(thing, dims)
    if isinstance(thing, Stokes):
        thing = Equation(*thing.forms)
    sides = (thing.left, thing.right) if isinstance(thing, Equation) else (thing,)
    sources: list[Source] = []
    domain = None
    for form in sides:
        if isinstance(form, Form) and not all(integral.vanishes for integral in form.integrals):
            prepared = PreparedForm(form, domain)
            sources += prepared.sources
            domain = prepared.domain
    return sources


def script_kernels(script: Path) -> KernelSet:
    """The kernels of a script's top-level forms, equations, problems and shapes, and all that it loads as it runs."""
    if not script.is_file():
        raise AgfgenError(f"There is no script {script}. Give the path of a Python file.")
    kernels = KernelSet(script.name, script.stem)
    with kernels.loaded_as(""):
        names = _run(script)
        used = [thing.dim for thing in names.values() if isinstance(thing, Grid | Domain)]
        dims = list(dict.fromkeys([*used, 2, 3]))
        for name, thing in names.items():
            try:
                kernels.add(name, _sources_of(thing, dims))
            except AgfgenError as error:
                raise AgfgenError(f"{script}, in {name}: {error}") from error
    if not kernels.files:
        raise AgfgenError(f"{script} has no forms. Assign each to a top-level name, as in a = u * v * dx.")
    return kernels
