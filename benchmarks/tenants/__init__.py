"""Measures tenants, partitions and breakers on PostgreSQL, and updates docs/reference/performance.md."""
