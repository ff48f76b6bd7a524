"""Playing a `QuotaPolicy` many steps at a time, by repeating its choices until a cell fills."""
