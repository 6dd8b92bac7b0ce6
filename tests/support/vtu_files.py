"""Reads a VTU file with VTK itself."""

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader


def arrays(data):
    return {data.GetArrayName(i): vtk_to_numpy(data.GetArray(i)) for i in range(data.GetNumberOfArrays())}


class File:
    def __init__(self, path):
        reader, sizes = vtkXMLUnstructuredGridReader(), vtkCellSizeFilter()
        reader.SetFileName(str(path))
        sizes.SetInputConnection(reader.GetOutputPort())
        sizes.Update()
        grid = sizes.GetOutput()
        self.points = vtk_to_numpy(grid.GetPoints().GetData())
        self.fields, self.cells = arrays(grid.GetPointData()), arrays(grid.GetCellData())
        self.ids = {name.removeprefix("boundary: "): i[0] for name, i in arrays(grid.GetFieldData()).items()}
        self.sizes = self.cells["Length"] + self.cells["Area"] + self.cells["Volume"]
        self.inner = self.cells["boundary"] == 0
        self.volume = self.sizes[self.inner].sum()
        self.areas = {name: self.sizes[self.cells["boundary"] == i].sum() for name, i in self.ids.items()}
        self.offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray())
        self.corners = vtk_to_numpy(grid.GetCells().GetConnectivityArray())

    def means(self, values):
        return (np.add.reduceat(values[self.corners], self.offsets[:-1]).T / np.diff(self.offsets)).T
