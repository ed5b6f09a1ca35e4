"""What every cost offers, and the two that solve each event: ξ² and χ²."""
