"""File readers and writers behind the commands. Private."""

__all__: list[str] = []
