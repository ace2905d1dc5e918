"""What every part of the package shares. Nothing here imports from another part."""
