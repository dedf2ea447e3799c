"""The axes on which G and Σ live: imaginary time and frequency, and the k-mesh with its symmetry."""
