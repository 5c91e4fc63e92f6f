"""Bytes between neighbors. Nothing here knows about parameters or compression."""
