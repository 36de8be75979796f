"""The ways to coordinate. Each yields a record a round to the one loop."""
