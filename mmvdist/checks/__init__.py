"""Tests of whether a problem can be solved, and of whether a result can be believed."""
