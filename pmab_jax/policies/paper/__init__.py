"""The policies of Chen, Wang and Wang (2021)."""
