"""From a solution to a scan's images and their error bars."""
