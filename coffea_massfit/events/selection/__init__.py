"""The cuts on one chunk of events."""
