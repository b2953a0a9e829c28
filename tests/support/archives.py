"""Stored files, for tests that look inside them."""

from jaxanyons.storage import archive


def read_archive(path):
    """(kind, header, arrays), all in memory."""
    with archive.opened(path) as stored:
        return stored._replace(arrays=dict(stored.arrays))
