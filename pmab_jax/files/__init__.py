"""Users' files: reading tables and text, and writing without loss."""
