"""The ``jaxinv`` command. Private: its flags are the contract, not these functions.

Each module without a leading underscore is a command: the function of the same name or, for a group, those in
its ``COMMANDS``, with the module's docstring as their help. They import nothing heavy at the top, so
that ``--help`` answers at once.
"""

from jaxinv.cli._app import main

__all__ = ["main"]
