"""From a solution to a scan's images, and the checks of that solution against the scan."""
