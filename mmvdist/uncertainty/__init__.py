"""Error bars: posterior draws, their calibration on held-out data, and intervals."""
