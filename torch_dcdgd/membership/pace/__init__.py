"""`period="auto"`: ranks measure link and compute, and agree on a period that hides gossip."""
