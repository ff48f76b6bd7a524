"""All that knows XLA or a kind of device: profiles, kernels, compiled programs and their cache."""
