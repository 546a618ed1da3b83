"""The ``jaxinv`` command. Private: its flags are the contract, not these functions.

Each module of this package without a leading underscore has a ``register(app)`` that adds its commands.
They import nothing heavy at the top, so that ``--help`` answers at once.
"""

from jaxinv.cli._app import main

__all__ = ["main"]
