"""The covariance function of the layers, and fast products and local statistics with it."""
