"""Ranks that share a host and act as one node, each gossiping its own part of the model."""
