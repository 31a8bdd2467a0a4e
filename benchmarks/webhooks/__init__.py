"""Measures targets and webhooks on PostgreSQL, and updates docs/reference/performance.md."""
