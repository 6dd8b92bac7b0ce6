"""Turns an integral into one for each material that it covers, or for each pair of materials that meet."""

from collections.abc import Iterator
from dataclasses import replace

from agfgen.domain.cut_mesh import CutMesh
from agfgen.domain.measures import materials_under
from agfgen.errors import AgfgenError, brief
from agfgen.forms.form import AGGREGATED, Integral
from agfgen.forms.materials import at_interface, check_materials, check_tables, in_material, with_sides_swapped
from agfgen.forms.terminals import Field, terminals_in


def _check_lives_in(integral: Integral, named: tuple[str, ...]) -> None:
    """A measure that names only materials where all fields are zero is a slip."""
    spaces = [terminal.source.space for terminal in terminals_in(integral.integrand) if isinstance(terminal, Field)]
    if spaces and not any(space.on is None or set(space.on) & set(named) for space in spaces):
        raise AgfgenError(
            f"The fields in {brief(integral)} do not live on {' or '.join(map(repr, named))}, but on "
            f"{', '.join(map(repr, spaces[0].on))}. Change the measure, or on= of their space."
        )


def _in_materials(integral: Integral, mesh: CutMesh) -> Iterator[Integral]:
    measure = integral.measure
    named = tuple(part for part in measure.parts if part != AGGREGATED) if measure.kind == "dx" else ()
    if named:
        check_materials(named, mesh.material_names)
        _check_lives_in(integral, named)
        measure = replace(measure, parts=tuple(part for part in measure.parts if part == AGGREGATED))
    for number in materials_under(mesh, measure.kind, measure.parts):
        name = mesh.material_names[number]
        if name in named or not named:
            materials = (number,) if len(mesh.material_names) > 1 else ()
            yield Integral(in_material(integral.integrand, name), replace(measure, materials=materials))


def _at_interfaces(integral: Integral, mesh: CutMesh) -> Iterator[Integral]:
    """The mesh's own first side may be the '+' side or the other."""
    named = integral.measure.parts
    check_materials(named, mesh.material_names)
    if len(mesh.material_names) == 1:
        raise AgfgenError(f"{brief(integral)} is over interfaces, but the domain has none. Give it materials=.")
    if named:
        _check_lives_in(integral, named if len(named) > 1 else mesh.material_names)
    for sides in mesh.meetings:
        names = [mesh.material_names[number] for number in sides]
        if not set(named) <= set(names):
            continue
        is_swapped = names[0] != named[0] if named else sides[0] > sides[1]
        integrand = at_interface(integral.integrand, *(names[::-1] if is_swapped else names))
        measure = replace(integral.measure, parts=(), materials=sides)
        yield Integral(with_sides_swapped(integrand) if is_swapped else integrand, measure)


def by_materials(integral: Integral, mesh: CutMesh) -> list[Integral]:
    """Their integrands hold no data by material, and their measures name no material but in `materials`."""
    check_tables([integral.integrand], mesh.material_names)
    find = _at_interfaces if integral.measure.kind == "dI" else _in_materials
    return list(find(integral, mesh))
