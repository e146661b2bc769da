"""Pictures of results, as Matplotlib figures that need no screen."""

from mmvdist.plot.drawing import draw

__all__ = ["draw"]
