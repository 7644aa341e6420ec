"""`worker keygen`."""

from worker.cli.output import say
from worker.model.encryption_keys import new_key


def keygen() -> None:
    """Print a new key for encryption_keys. Keep it as a secret: without it, what it encrypts is lost."""
    say(new_key())
