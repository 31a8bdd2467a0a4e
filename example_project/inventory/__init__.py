"""Stock, which an order reserves, and gives back if it is cancelled."""
