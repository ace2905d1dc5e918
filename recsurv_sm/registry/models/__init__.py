"""The cases that the registry did not see: the models that stand for them, and their number."""
