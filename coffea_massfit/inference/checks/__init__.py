"""A fit's tests of its own assumptions."""
