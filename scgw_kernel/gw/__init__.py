"""The GW approximation: its equations, W as a value, and the functional Σ[G] that joins them.

Nothing here knows of ranks, devices or disks. All that is fast stands behind the protocol in `contraction.py`.

Shapes count S blocks of spin, K irreducible points of the Nk in the mesh, n orbitals, Q fitting functions, p probes,
T times, W fermionic and B bosonic frequencies. A small t counts only some of the times. docs/conventions.md has more.
Σ̃ and Φ̃ are the correlation parts of Σ and Φ, without Hartree and exchange.
"""
