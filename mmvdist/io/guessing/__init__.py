"""Working out what a file leaves unsaid: which array is k-space, its axes and its trajectory."""
