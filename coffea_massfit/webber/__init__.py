"""The paper's method: ξ² from D and E, the same with errors or against mixed events, and the dilepton edge.

Nothing here imports the likelihood.
"""
