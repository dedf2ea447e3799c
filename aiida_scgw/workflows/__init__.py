"""The WorkChains."""
