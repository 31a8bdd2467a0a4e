"""Measures backfills, groups with `then` and stored schedules, and updates docs/performance.md."""
