"""What every layer shares: pytree classes, input checks, array helpers, random streams."""
