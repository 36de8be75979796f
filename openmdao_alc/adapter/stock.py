"""What OpenMDAO's own drivers know and do not put in their result."""

from __future__ import annotations

from openmdao.core.driver import Driver


def reason_for_ending(driver: Driver) -> str:
    """Return the optimizer's last word, or nothing if it has none."""
    result = getattr(driver, "_scipy_optimize_result", None) or driver.result
    return str(getattr(result, "message", ""))
