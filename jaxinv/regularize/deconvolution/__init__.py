"""Tikhonov regularization of convolutions, by FFT."""
