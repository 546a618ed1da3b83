"""Gravity and magnetic surveys, from tables and UBC-GIF observation files."""
