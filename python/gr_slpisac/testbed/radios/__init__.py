"""The radios that an experiment can use. Each sends a train of bursts, and returns what it heard."""
