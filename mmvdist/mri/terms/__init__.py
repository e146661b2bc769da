"""The physical effects that a scan can be corrected for, one a file."""
