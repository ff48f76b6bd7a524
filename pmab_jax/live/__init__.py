"""Live use: an agent that decides one step at a time, and its file."""
