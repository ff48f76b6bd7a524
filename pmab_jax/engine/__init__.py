"""Running simulations. docs/architecture.md defines lane, chunk, block, window, slot and lap."""
