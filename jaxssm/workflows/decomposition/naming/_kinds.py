"""The kinds of source."""

STEADY = ("drift", "rhythm", "mains", "broadband")
SWITCHING = ("eye", "muscle", "heart", "transient")
KINDS = (*STEADY, *SWITCHING)

# What one word stands for where sources are chosen.
GROUPS = dict.fromkeys(("artefacts", "artifacts"), ("mains", *SWITCHING))
