"""The Cox fit on arrays. Nothing here knows of names, frames or warnings."""
