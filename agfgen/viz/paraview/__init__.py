"""VTU, PVTU and PVD files."""
