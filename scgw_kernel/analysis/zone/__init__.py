"""Quasiparticles at any k of a crystal, and what follows from them: edges, masses and densities of states."""
