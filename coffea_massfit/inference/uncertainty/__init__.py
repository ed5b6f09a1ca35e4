"""The draws behind every interval."""
