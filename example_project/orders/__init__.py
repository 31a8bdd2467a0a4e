"""Checkout, and the saga that takes an order from there to its shipment."""
