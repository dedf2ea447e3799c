"""The contraction by tensor hypercontraction, at a cost linear in the number of k-points."""
