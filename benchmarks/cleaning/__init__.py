"""Removing artefacts, offline and live."""
