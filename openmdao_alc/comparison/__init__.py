"""Running one model under several architectures, and measuring them alike."""
