"""The GW approximation: its equations, W as a value, and the functional Σ[G] that joins them.

Nothing here knows of ranks, devices or disks. All that is fast stands behind the protocol in `contraction.py`.
"""
