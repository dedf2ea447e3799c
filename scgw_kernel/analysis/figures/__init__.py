"""Figures for a paper. The AiiDA plugin draws them too, so they need NumPy and matplotlib alone."""
