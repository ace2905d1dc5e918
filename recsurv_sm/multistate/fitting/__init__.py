"""From histories to a frozen fit. Nothing here knows of names, frames or warnings."""
