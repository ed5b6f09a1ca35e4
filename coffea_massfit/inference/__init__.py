"""What events say about the parameters. Nothing here knows a particular decay."""
