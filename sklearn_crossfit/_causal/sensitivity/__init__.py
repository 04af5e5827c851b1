"""How far unobserved confounding could move an estimate."""
