"""Runs steady traffic beside an open snapshot on PostgreSQL, and updates docs/reference/performance.md."""
