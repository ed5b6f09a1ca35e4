"""The likelihood, from its parts: the prepared events, the signal's density, and its mixture with
backgrounds.
"""
