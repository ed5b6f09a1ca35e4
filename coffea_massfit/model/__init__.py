"""What events look like, given the parameters. Nothing here knows a minimiser."""
