"""The faults of a scan that are learned from its own samples, and the choice among them."""
