"""Minimizers that use the gradient of the objective."""
