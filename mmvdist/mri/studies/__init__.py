"""Many scans as one job: which they are, their turns on the workers, and their scores."""
