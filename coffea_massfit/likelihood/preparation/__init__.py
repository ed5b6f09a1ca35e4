"""All that the likelihood works out from the events before it knows the masses."""
