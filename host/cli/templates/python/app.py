from typing import TypedDict

from sdk.cubbyhole import Namespace, extension


class Note(TypedDict):
    title: str
    text: str


# cubbyhole.toml declares these.
counts = Namespace[int]("counts")
notes = Namespace[Note]("notes")


def increment() -> dict[str, int]:
    """Counts its calls."""
    count = (counts.get("calls") or 0) + 1
    counts.put("calls", count)
    return {"count": count}


def save(note: Note) -> Note:
    """Stores a note under its title."""
    notes.put(note["title"], note)
    return note


def load(title: str) -> Note | None:
    """Reads the note with this title."""
    return notes.get(title)


Handler = extension(increment, save, load)
