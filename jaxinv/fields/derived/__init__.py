"""Fields that derive from an anomaly: their spectral multipliers, and transforms of a level grid by FFT."""
