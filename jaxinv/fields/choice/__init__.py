"""Chooses the kind of model and its parameters from the data."""
