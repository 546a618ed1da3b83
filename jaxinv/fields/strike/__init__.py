"""Follows the local strike between survey lines, so that a dyke which crosses them does not break into beads."""
