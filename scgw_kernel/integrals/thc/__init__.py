"""Tensor hypercontraction of the fitted integrals."""
