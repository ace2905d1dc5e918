"""The imputers of earlier episodes."""
