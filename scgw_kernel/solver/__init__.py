"""The Dyson equation and the self-consistency loop."""
