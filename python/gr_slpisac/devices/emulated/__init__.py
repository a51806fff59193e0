"""The emulated radio's hardware, and the room that it stands in."""
