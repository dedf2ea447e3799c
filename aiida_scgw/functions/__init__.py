"""The calcfunctions: every derived input, fit and comparison."""
