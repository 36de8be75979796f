"""The one KKT test, the checks behind it, and the diagnosis of a failure."""
