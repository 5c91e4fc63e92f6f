"""Bytes between neighbours. Nothing here knows about parameters or compression."""
