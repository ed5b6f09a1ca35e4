"""Measuring the dilepton edge, and masses from endpoints alone."""
