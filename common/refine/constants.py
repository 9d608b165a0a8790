"""The numbers that the format of refined reports fixes. `docs/protocol.md` gives the format."""

TOTAL = 65535
"""What the frequencies of every table add up to."""
CLASSES = 32
"""The size classes that have a table. Coefficients below class 0 are not sent."""
UNIT_CLASS = 12
"""The class whose deviation is one step. Class c has 2^((c - UNIT_CLASS) / 4) steps."""
FINEST_CLASS = 28
"""The highest class that a report uses, so that its largest levels stay within the tables."""
MAGNITUDES = 64
"""A level's magnitude lies below this."""
COST_UNITS_PER_BIT = 256
"""Expected costs are whole numbers, so that both ends add them up alike."""
HEADER_BITS = 4
"""What a plan sets aside for the component's symbol."""


PHASE_STEPS = 256
"""A steering vector's phases are whole numbers of so many steps to a turn."""
