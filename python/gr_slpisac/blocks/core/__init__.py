"""How a block lives, fails and restarts, and what blocks exchange."""
