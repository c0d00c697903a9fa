"""What the reader has to tell about a file that it did read."""

from dataclasses import dataclass, field
from typing import SupportsInt


class ReadingWarning(UserWarning):
    """The events were read, but perhaps not as their author meant. The text is also among `Events.notes`."""


@dataclass
class Notes:
    """Sentences for the user. The `doubts` among them mean that something may be misread."""

    told: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def tell(self, text: str, *, doubt: bool = False) -> None:
        self.told.append(text)
        if doubt:
            self.doubts.append(text)

    def doubt(self, text: str) -> None:
        self.tell(text, doubt=True)


def several(number: SupportsInt, noun: str) -> str:
    return f"{int(number):,} {noun}{'s' * (int(number) != 1)}"
