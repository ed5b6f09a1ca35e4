"""From arrays of objects to a sample's columns."""
