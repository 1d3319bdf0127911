"""Users' text in a figure."""

from typing import Any


def plain_label(text: Any, most: int = 40) -> str:
    """Text for matplotlib, which would take what lies between two dollar signs for a formula."""
    text = "".join(each if each.isprintable() else " " for each in str(text))
    return (text if len(text) <= most else f"{text[: most - 1]}…").replace("$", r"\$")
