"""From what the instrument read to an anomaly: the main field, drift, normal gravity and terrain."""
