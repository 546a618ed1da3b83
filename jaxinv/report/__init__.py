"""HTML reports behind the commands. Private."""

__all__: list[str] = []
