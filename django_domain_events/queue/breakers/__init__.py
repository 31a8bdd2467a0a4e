"""What circuit breakers and `BackOff` store, and how calls change it. `queue/gates/` enforces it."""
