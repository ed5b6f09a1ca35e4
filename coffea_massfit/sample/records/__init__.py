"""What a sample holds, and its file."""
