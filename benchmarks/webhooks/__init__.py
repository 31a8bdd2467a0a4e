"""Measures targets and webhooks on PostgreSQL, and updates docs/performance.md."""
