"""Our zarr stores, and the formats of other programs."""
