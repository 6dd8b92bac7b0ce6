"""The grid and its leaves. They know no shape."""
