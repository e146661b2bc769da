"""Choosing which phase-encode lines to measure."""
