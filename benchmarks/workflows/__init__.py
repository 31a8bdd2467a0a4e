"""Measures backfills, groups with `then` and stored schedules, and updates docs/reference/performance.md."""
