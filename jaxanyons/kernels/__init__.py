"""Hop tables, and the two matvecs that read them. Nothing here knows a term by name."""
