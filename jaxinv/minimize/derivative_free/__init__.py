"""Minimizers that use only the values of the objective."""
