"""Policies: one a file, all following the protocol in `base`."""
