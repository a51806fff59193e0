"""Following targets from one interval to the next."""
