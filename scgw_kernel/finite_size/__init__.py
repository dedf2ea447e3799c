"""What the mesh misses of the long-ranged interaction. docs/finite-size.md has the derivation."""
