"""The small records of which a result is made, and how they are shown."""
