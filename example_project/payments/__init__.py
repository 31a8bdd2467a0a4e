"""Charges and refunds, with a provider that answers by webhook and signs as Stripe does."""
