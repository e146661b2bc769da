"""The kinds of file that formats are built on, read lazily and with damage noticed."""
