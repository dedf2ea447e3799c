"""From a solution to physics: band edges, spectra, thermodynamics and plots."""
