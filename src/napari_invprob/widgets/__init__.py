"""The panels. Only this package imports Qt, napari or magicgui."""
