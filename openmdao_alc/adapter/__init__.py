"""Every call into OpenMDAO's private interface, so that a new release can break only this."""
