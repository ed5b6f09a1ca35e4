"""The draws behind every interval, and the systematic uncertainties that widen them."""
