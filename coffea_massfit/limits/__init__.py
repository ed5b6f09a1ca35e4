"""Upper limits on a signal at given masses."""
