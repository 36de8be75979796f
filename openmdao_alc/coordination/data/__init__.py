"""The decomposed problem, its penalties, and the records of a run."""
