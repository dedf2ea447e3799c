"""The stages behind the command: input → integrals → solution → spectra."""
