"""The physical layer: preamble, sync, sounding, the user's receiver, and the modem."""
