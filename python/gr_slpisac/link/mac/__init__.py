"""Medium access: who is served, the MCS and its outer loop, ARQ, and packets."""
