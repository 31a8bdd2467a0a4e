"""Hears of payments by webhook, from a provider that signs as Stripe does."""
