"""Whether the arms are comparable: overlap, balance and leftover variation."""
