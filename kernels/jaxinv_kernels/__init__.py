"""Compiled array kernels of jaxinv: no files, no units, no validation. Private."""

__all__: list[str] = []
