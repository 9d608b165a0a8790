"""Making, storing and comparing secrets."""

import hashlib
import hmac
import ipaddress
import secrets

from bs_server.logs import log_event
from bs_server.settings import Settings
from common.atomic import atomic_write
from common.errors import InvalidInputError


def new_secret() -> str:
    """Make 192 random bits, in hex so that a secret never looks like a command-line flag."""
    return secrets.token_hex(24)


def digest(secret: str) -> str:
    """Hash a token for storing. Tokens are random, so a fast hash without salt is enough."""
    return hashlib.sha256(secret.encode("utf-8", "replace")).hexdigest()


def matches(presented: str, stored_digest: str) -> bool:
    """Compare in a time that depends on neither the content nor the length of the stored secret."""
    return hmac.compare_digest(digest(presented), stored_digest)


def is_loopback(host: str) -> bool:
    """Tell whether a name or an address can only be reached from this machine."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def operator_token(settings: Settings) -> str | None:
    """Return the operator's token: given, read from its file, or new. None means open."""
    token = settings.token
    if token is None:
        if settings.token_file is None and is_loopback(settings.host):
            return None
        path = settings.token_file or settings.data_dir / "token"
        if not path.exists():
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with atomic_write(path, mode=0o600) as file:
                file.write(f"{new_secret()}\n".encode())
        log_event("the operator's token is in a file", path=path.resolve())
        token = path.read_text()
    token = token.strip()
    if not (token and token.isascii() and token.isprintable()):
        raise InvalidInputError(
            "the operator's token is blank or not plain ASCII, so no client could send it; set "
            "another, or remove it and its file to have one made"
        )
    return token
