"""Webhooks, out and in. Importing this package needs neither its app nor the extra `webhooks`."""
