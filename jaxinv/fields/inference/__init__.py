"""What the Gaussian process says beyond its mean and variance: its likelihood, and draws from it."""
