"""Coordinate reference systems and units."""
