"""Whether a point or a comma marks the decimals.

Most numbers with a mark show which it is: 0.5, 12,25 and 1.234,5. One such as 3.671 reads two
ways, and a file that holds no others must be judged as a whole.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from .cells import SPELLINGS, in_ascii

# Of numbers rounded to three places, one in ten loses a last zero and shows its mark. So many
# without one, among whole numbers, are likelier to be counts.
MANY_TWO_WAY = 10
LARGEST_LOG = 40  # no log2 of a count or an intensity is larger


@dataclass
class Evidence:
    """Examples of each kind of number, from some columns."""

    certain: dict[str, list[str]] = field(default_factory=lambda: {".": [], ",": []})
    two_way: list[str] = field(default_factory=list)
    # What shares a column with a number that reads two ways:
    beside_small_wholes: bool = False  # 995, as counts would have
    beside_large_wholes: bool = False  # 3671, so thousands get no mark

    def add(self, column: Iterable[str]) -> None:
        n_two_way = len(self.two_way)
        lengths = set()
        for text in map(in_ascii, column):
            if text.isdecimal():
                lengths.add(len(text.lstrip("0")))
            elif "." in text or "," in text:
                marks = [mark for mark, spelling in SPELLINGS.items() if spelling.fullmatch(text)]
                if len(marks) == 1:
                    self.certain[marks[0]].append(text)
                elif marks:
                    self.two_way.append(text)
        if len(self.two_way) > n_two_way:
            self.beside_large_wholes |= max(lengths, default=0) > 3
            self.beside_small_wholes |= bool(lengths & {1, 2, 3})

    def shown_mark(self) -> str | None:
        """Return the mark that most numbers show, if any does."""
        mark = max(self.certain, key=lambda mark: len(self.certain[mark]))
        return mark if self.certain[mark] else None

    def rules_out(self, usual: str) -> bool:
        """Return whether the numbers that read two ways cannot be taken with the usual mark."""
        if any(usual not in text for text in self.two_way):
            return True
        return self._like_counts() and len(self.two_way) >= MANY_TWO_WAY

    def leaves_doubt(self) -> bool:
        """Return whether they could well be counts. Logs with three decimals could not."""
        if not self.two_way or self.beside_large_wholes:
            return False
        largest = max(abs(float(text.replace(",", "."))) for text in self.two_way)
        return self._like_counts() or largest > LARGEST_LOG

    def _like_counts(self) -> bool:
        return self.beside_small_wholes and not self.beside_large_wholes


def usual_mark(separator: str) -> str:
    """Spreadsheets separate with semicolons where the comma marks decimals."""
    return "," if separator == ";" else "."
