"""Many jobs of any command, resumable, in one process or on dask. Private: ``jaxinv batch`` is the contract.

A job is a command line. The caller supplies the function that runs one, so this package knows no command.
"""

__all__: list[str] = []
