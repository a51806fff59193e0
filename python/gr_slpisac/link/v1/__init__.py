"""Version 1 of the link, frozen: it changes only to correct a fault."""
