"""The GPU path: what the compiler makes of it, and a report for whoever has a GPU."""
