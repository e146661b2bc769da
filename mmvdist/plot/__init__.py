"""Pictures of results, as Matplotlib figures that need no screen."""

from mmvdist.plot.drawing import draw, movie

__all__ = ["draw", "movie"]
