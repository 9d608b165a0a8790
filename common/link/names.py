"""The links' names and limits. Unlike the rest of this package, they load no numerics."""

from typing import Literal, TypeAlias

from common.errors import InvalidInputError, unknown_name

Link: TypeAlias = Literal["shannon", "nr"]
"""`shannon` has an ideal receiver and ideal codes; `nr` a linear MMSE receiver and NR's codes."""
LINKS = ("shannon", "nr")
Use: TypeAlias = Literal["single-user", "multi-user"]
"""What a long report is for: a terminal that is served alone, or one that shares its slots."""
SNR_LIMIT_DB = 60.0
MOST_LAYERS = 4
"""The highest rank of one NR codeword."""


def check_link(link: str) -> None:
    """Refuse the name of a link that does not exist."""
    if link not in LINKS:
        raise InvalidInputError(unknown_name("link", str(link), LINKS))
