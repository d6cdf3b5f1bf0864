"""A table of counts as arrays, and the time grid between its rows."""
