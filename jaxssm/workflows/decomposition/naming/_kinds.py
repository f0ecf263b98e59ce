"""The kinds of source."""

KINDS = ("drift", "rhythm", "mains", "broadband")
