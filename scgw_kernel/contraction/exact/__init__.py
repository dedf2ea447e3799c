"""The contraction with the density-fitted vertices as they are."""
