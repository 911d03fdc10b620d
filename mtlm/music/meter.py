"""Time signatures."""

import re
from dataclasses import dataclass

from mtlm.errors import InputError


@dataclass(frozen=True)
class Meter:
    """A time signature such as 6/8."""

    numerator: int
    denominator: int

    def __post_init__(self) -> None:
        if not 1 <= self.numerator <= 64 or self.denominator not in (1, 2, 4, 8, 16, 32):
            raise InputError(f"{self} is not a metre: give 1 to 64 over 1, 2, 4, 8, 16 or 32, such as 3/4")

    def __str__(self) -> str:
        return f"{self.numerator}/{self.denominator}"

    @classmethod
    def parse(cls, text: "str | Meter") -> "Meter":
        """The metre written as "3/4"."""
        match = re.fullmatch(r"\s*(\d{1,4})\s*/\s*(\d{1,4})\s*", str(text))
        if match is None:
            raise InputError(f"{text!r} is not a metre: write it like 3/4")
        return cls(int(match[1]), int(match[2]))

    @property
    def bar_q(self) -> float:
        """The length of a bar in quarter notes."""
        return 4 * self.numerator / self.denominator

    @property
    def beat_q(self) -> float:
        """The length of a beat in quarter notes: a dotted quarter in 6/8."""
        compound = self.numerator % 3 == 0 and self.denominator >= 8
        return (12 if compound else 4) / self.denominator
