"""Tables of molecules: their drift, merging, filtering, precision, resolution and pictures."""
