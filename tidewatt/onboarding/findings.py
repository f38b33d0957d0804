"""What `tidewatt check` and `tidewatt init` have to say."""

from typing import Literal, NamedTuple


class CheckResult(NamedTuple):
    status: Literal["ok", "warn", "fail"]  # with a warning, the site can still run in shadow
    subject: str
    text: str


def printable(text: str) -> str:
    """The text with spaces for its control characters, so that outside text cannot steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
