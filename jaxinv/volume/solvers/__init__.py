"""The minimization: its pieces, and the loops that run on the host or compiled."""
