"""Running policies on bandits: stepping, leaping, chunks, cores and devices."""
