"""This project's own policies, which learn seasons and rewards together."""
