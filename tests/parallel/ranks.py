"""What the tests with and without real ranks share."""

from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

PLAIN = """
from agfgen import *
from agfgen.parallel import world
print(world.DISTRIBUTED, round(assemble(1 * dx(domain=Domain(Grid((0, 0), (2, 1), 4))))))
"""


def read_pvtu(path):
    reader = vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def integrals(grid):
    """Over the cells of the highest dimension."""
    summing = vtkIntegrateAttributes()
    summing.SetInputData(grid)
    summing.Update()
    return summing.GetOutput()
