"""The choices that a table leaves open, gathered so that one message can ask for them all."""

from collections.abc import Sequence

from jaxinv.core.errors import IN_COMMAND, InputError, argument
from jaxinv.io.tables.table import Table


class OpenChoices(InputError):
    """`flags` are the words that would settle the choices. The command line prints the command with them added."""

    flags: Sequence[str] = ()


class Questions:
    """What to ask the user about one table."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self._sentences: list[str] = []
        self._answers: dict[str, str] = {}  # a likely value for each flag
        self._list_columns = False

    def ask(self, sentence: str, **answers: str) -> None:
        """Note a question, with a likely value for each argument that would settle it."""
        self._sentences.append(sentence)
        self._answers |= answers

    def suggest(self, **answers: str) -> None:
        """Add to the command that is offered, should there be a question."""
        self._answers |= answers

    def choose(self, found: Sequence[int], what: str, name: str, *, optional: bool = False) -> int | None:
        """The best of the columns `found` for the argument `name`. If there are several, that is a question."""
        if len(found) > 1:
            remedy = argument(f"--{name}") + optional * f", or pass {argument(name, 'none')}"
            sentence = f"the {what} could be any of {self.table.listing(found)}. Choose one with {remedy}."
            self.ask(sentence, **{name: self.spelling(found[0])})
        return found[0] if found else None

    def lacks(self, what: str, name: str, answer: str = "COLUMN", other_way: str = "") -> None:
        """Note that no column serves for the argument `name`."""
        self._list_columns = True
        remedy = f"Name it with {argument(f'--{name}')}{other_way}."
        self.ask(f"no column is recognised as the {what}. {remedy}", **{name: answer})

    def spelling(self, index: int) -> str:
        """How a flag would name a column."""
        name = self.table.names[index]
        plain = self.table.names.count(name) == 1 and name.isprintable() and not name.startswith("-")
        return name if plain and len(name) <= 60 else str(index + 1)

    def settle(self) -> None:
        """Raise the one message, if anything is open."""
        if not self._sentences:
            return
        first, *others = self._sentences
        parts = [f"{self.table.name}: {first}", *(each[0].upper() + each[1:] for each in others)]
        parts += [self.table.listing()] * self._list_columns
        if not IN_COMMAND.get():
            parts.append(f"For example, add: {', '.join(argument(*pair) for pair in self._answers.items())}")
        error = OpenChoices(" ".join(parts))
        error.flags = [word for name, value in self._answers.items() for word in (f"--{name}", value)]
        raise error
