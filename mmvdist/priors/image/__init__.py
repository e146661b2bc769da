"""`ImagePrior`, and the frames in which it learns its variances, written for any backend."""
