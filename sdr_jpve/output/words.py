"""A receiver's health in words."""


def printable(text: str) -> str:
    """A user's text without the control characters that a terminal obeys and XML forbids."""
    return "".join(character if character.isprintable() else " " for character in text)
