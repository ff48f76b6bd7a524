"""Well-known policies that ignore seasons, or are told the periods."""
