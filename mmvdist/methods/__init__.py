"""One file a method. Each is a set of pure steps that the engine runs; see `mmvdist.protocol`."""
