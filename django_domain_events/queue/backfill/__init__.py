"""Gives a subscriber with `backfill` the events whose publisher did not know it."""
