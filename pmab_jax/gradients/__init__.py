"""Objectives whose gradients account for discrete choices, and optimisers built on them."""
