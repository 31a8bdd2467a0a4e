"""Reads the distinct values of an indexed column, in one index lookup a value."""

from collections.abc import Sequence

from django_domain_events.backends.base import Backend


def distinct_values(db: Backend, table: str, column: str, *conditions: str) -> set[str]:
    """The values in the rows that meet any condition. For each condition, an index must order the column."""
    if not db.connection.features.supports_partial_indexes:
        # MySQL skips through an index by itself, but only without a condition. So it returns every value.
        return {value for (value,) in db.execute(f"SELECT {column} FROM {table} GROUP BY {column}")}
    return set().union(*distinct_values_of_each(db, table, column, conditions or ["TRUE"]))


def distinct_values_of_each(
    db: Backend, table: str, column: str, conditions: Sequence[str]
) -> list[set[str]]:
    """The values for each condition, in one statement. Only for a database with partial indexes."""
    steps = []
    for index, condition in enumerate(conditions):
        first = f"(SELECT {column} FROM {table} WHERE {condition} {{}} ORDER BY {column} LIMIT 1)"
        steps.append(
            f"n{index}(seen) AS (SELECT {first.format('')} UNION ALL "
            f"SELECT {first.format(f'AND {column} > seen')} FROM n{index} WHERE seen IS NOT NULL)"
        )
    found = " UNION ALL ".join(f"SELECT {index}, seen FROM n{index}" for index in range(len(steps)))
    rows = db.execute(f"WITH RECURSIVE {', '.join(steps)} {found}")
    return [
        {value for own, value in rows if own == index and value is not None} for index in range(len(steps))
    ]
