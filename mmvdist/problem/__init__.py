"""A user's data, operators and noise: checked, labelled, and cut into groups of vectors."""
