"""An experiment's report: one HTML page that holds its pictures."""
