"""The fast sums behind the protocol of gw/contraction.py, with their tiles, ranks and precision."""
