"""Echo-planar scans: their trains of lines, the samples on the ramps, and the navigators."""
