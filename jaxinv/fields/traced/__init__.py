"""The fit under jit, vmap and grad: solves that adapt to nothing on the host, in either precision."""
