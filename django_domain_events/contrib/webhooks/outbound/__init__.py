"""Sends exposed events to customers' endpoints. It uses only the public API of the rest of the package."""
