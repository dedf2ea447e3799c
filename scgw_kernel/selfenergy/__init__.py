"""The functional Σ[G]."""
