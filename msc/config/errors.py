"""The exception for an error in a user's input, and the hint that ends its message."""

from collections.abc import Iterable
from difflib import get_close_matches


class ConfigError(Exception):
    """The user must correct a file or an argument. Each line names one place and its error."""

    def __init__(self, source: object, *errors: str) -> None:
        super().__init__("\n".join(f"{source}: {error}" for error in errors))


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a hint for an unknown word: the closest choice, or else a list of the choices."""
    choices = list(choices)
    if close := get_close_matches(word, choices, 1):
        return f"did you mean {close[0]!r}?"
    more = ", ..." if len(choices) > 30 else ""
    return f"choose from {', '.join(choices[:30])}{more}" if choices else "there are none"
