"""Offers order webhooks to other people's systems."""
