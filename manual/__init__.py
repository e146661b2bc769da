"""What builds the manual's tutorials and gallery. It is no part of the package."""
