"""What a run tells its user: progress, the recorded format, and the history read from it."""
