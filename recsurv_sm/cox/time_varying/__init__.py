"""Effects that change with time: the ``tt()`` terms of a Cox model."""
