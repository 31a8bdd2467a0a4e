"""The long statements of the PostgreSQL backend."""

from django_domain_events.backends.base import START
from django_domain_events.backends.rows import (
    CLAIMED_COLUMNS,
    DELIVERIES,
    EVENTS,
    FIRST_CLAIMED_COLUMNS,
    SCHEDULES,
    STATES,
    TURNS,
    WAKEUPS,
)
from django_domain_events.models.claim_function import CLAIM_FUNCTION

NOW = "statement_timestamp()"

# The publish function's work, for a group. What its events share is sent once, and so is each distinct
# list of deliveries, called a plan here. If the first event starts a chain of its own, so does each.
INSERT_GROUP = f"""
WITH shared AS (
    SELECT *, greatest({NOW}, not_before) + make_interval(secs => coalesce(wait, 0)) AS available_at
    FROM jsonb_to_record(%s::jsonb) AS (
        name text, version int, metadata jsonb, causation_id uuid, correlation_id uuid, chain_depth int,
        idempotency_hash uuid, retention bigint, wait float8,
        not_before timestamptz, published_by text, uuid uuid, then_uuid uuid
    )
), new AS (
    SELECT * FROM jsonb_to_recordset(%s::jsonb) AS (
        uuid uuid, data jsonb, metadata jsonb, subject text, tenant text, context_key uuid,
        scheduled_for timestamptz, not_for text, plan int, number int
    )
), planned AS (
    SELECT plans.number - 1 AS plan, d.*,
        (SELECT available_at FROM shared) + make_interval(secs => coalesce(d.wait, 0)) AS due_at
    FROM jsonb_array_elements(%s::jsonb) WITH ORDINALITY AS plans(deliveries, number),
        jsonb_to_recordset(plans.deliveries)
            AS d(
                subscriber text, wait float8, status text, claimable bool, finished bool,
                key uuid, key_source bigint, replaceable bool, order_state int2, position int,
                partition_key bigint, partition_label text
            )
), event AS (
    INSERT INTO {EVENTS} (
        uuid, name, version, data, metadata, subject, correlation_id, causation_id, chain_depth,
        idempotency_hash, retention, scheduled_for, published_at, available_at, published_by, tenant,
        context_key {{optional}}
    )
    SELECT new.uuid, name, version, data, coalesce(new.metadata, shared.metadata), subject,
        CASE WHEN correlation_id = shared.uuid THEN new.uuid ELSE correlation_id END, causation_id,
        coalesce(chain_depth, 0), idempotency_hash, retention, scheduled_for, {NOW}, available_at,
        published_by, tenant, context_key {{optional}}
    FROM shared, new ORDER BY number {{on_conflict}}
    RETURNING id, uuid
), delivery AS (
    INSERT INTO {DELIVERIES} (
        event_id, subscriber, status, first_due_at, due_at, finished_at, key, key_source, replaceable,
        place, position, partition_key, partition_label, ready_at
    )
    SELECT event.id, subscriber, coalesce(status, 'pending'), due_at,
        CASE WHEN claimable IS NOT FALSE AND partition_key IS NULL THEN due_at END,
        CASE WHEN finished THEN {NOW} END,
        key, key_source, replaceable, order_state, position, partition_key, partition_label,
        CASE WHEN claimable IS NOT FALSE AND partition_key IS NOT NULL THEN due_at END
    FROM event JOIN new USING (uuid) JOIN planned USING (plan) ORDER BY event.id
), wakeup AS (
    INSERT INTO {WAKEUPS} (subscriber, partition_key, ready_at)
    SELECT DISTINCT subscriber, partition_key, due_at FROM planned
    WHERE claimable IS NOT FALSE AND partition_key IS NOT NULL AND EXISTS (SELECT FROM event)
)
SELECT json_build_array(ARRAY(SELECT id FROM event ORDER BY id), {NOW}, available_at)::text FROM shared
"""
SKIP_DUPLICATE = "ON CONFLICT (idempotency_hash) WHERE idempotency_hash IS NOT NULL DO NOTHING"

# NULL restores the defaults. A sort that cannot be avoided gets a cost so high that `jit` would compile it.
SET_PLANNER = "SELECT " + ", ".join(
    f"set_config('{name}', {{0}}, true)" for name in ("enable_seqscan", "enable_sort", "jit")
)

# How many entries this session has lately read from the due index, dead ones included.
_ENTRIES_READ = "pg_stat_get_xact_tuples_returned('domain_events_delivery_due'::regclass)"
# Gives the columns of NextDue, and the time. The first due row's id comes along with its `due_in`.
_POLL = f"""
SELECT n, s.paused IS TRUE,
    (SELECT ARRAY[date_part('epoch', due_at - {NOW}), id] FROM {DELIVERIES}
        WHERE subscriber = n AND suspect = FALSE AND {{due}} ORDER BY due_at, id LIMIT 1),
    (SELECT date_part('epoch', due_at - {NOW}) FROM {DELIVERIES}
        WHERE subscriber = n AND suspect = TRUE AND due_at IS NOT NULL ORDER BY due_at LIMIT 1),
    (SELECT id FROM {TURNS} WHERE subscriber = n ORDER BY virtual_runtime LIMIT 1) IS NOT NULL,
    (SELECT date_part('epoch', ready_at - {NOW}) FROM {WAKEUPS}
        WHERE subscriber = n {{ready}} ORDER BY ready_at LIMIT 1),
    date_part('epoch', s.held_until - {NOW}), date_part('epoch', s.breaker_open_until - {NOW}),
    (SELECT min(due_at) FROM {SCHEDULES}) - date_part('epoch', {NOW}),
    {_ENTRIES_READ} - read_before, date_part('epoch', {NOW})
FROM {_ENTRIES_READ} AS read_before, {{names}} LEFT JOIN {STATES} s ON s.name = n
ORDER BY number
"""
POLL = _POLL.format(
    names="unnest(%s::text[]) WITH ORDINALITY AS names(n, number)", due="due_at IS NOT NULL", ready=""
)
POLL_AFTER = _POLL.format(
    names="unnest(%s::text[], %s::timestamptz[], %s::bigint[]) "
    "WITH ORDINALITY AS names(n, since, since_id, number)",
    due=f"(due_at, id) > (since, since_id) AND due_at <= {NOW} + make_interval(secs => %s)",
    ready="AND ready_at >= since",
)

CLAIMED = f"(SELECT json_build_array({CLAIMED_COLUMNS}) FROM {EVENTS} e WHERE e.id = d.event_id)"
FIRST_CLAIMED = CLAIMED.replace(CLAIMED_COLUMNS, FIRST_CLAIMED_COLUMNS)

# How many of `rows`, in their order, it takes for their `size` to reach a number. NULL if all do not. The sum
# streams, so it stops computing rows there.
_COUNT_WITHIN = """(
SELECT number FROM (
    SELECT row_number() OVER so_far AS number, sum({size}) OVER so_far AS bytes
    FROM {rows} WINDOW so_far AS (ROWS UNBOUNDED PRECEDING)
) sums WHERE bytes >= %s LIMIT 1
)"""
_COUNT_LOADED_WITHIN = _COUNT_WITHIN.format(rows="loaded", size="octet_length(claimed)")
# Measured as text, since pg_column_size gives the size after compression.
COUNT_IDS_WITHIN = _COUNT_WITHIN.format(
    rows="unnest(%s::bigint[]) AS listed(id)",
    size="(SELECT coalesce(octet_length(e.data::text), 0) + octet_length(e.metadata::text) "
    f"FROM {EVENTS} e WHERE e.id = (SELECT event_id FROM {DELIVERIES} WHERE id = listed.id))",
)

# Not SELECT, since tools such as django-read-only take a statement that starts so for a read.
CLAIM = f"VALUES ({CLAIM_FUNCTION}({NOW}, %s, %s, %s, %s, %s, %s, %s, %s, %s, %s) {{unsynced}})"
# The setting ends with the transaction, so it reaches neither a later statement nor a pooler's other clients.
UNSYNCED = ", set_config('synchronous_commit', 'off', true)"

# Starts the rows that the gates have chosen and locked. The array keeps the planner to lookups by primary
# key, whatever it believes about a churning table.
START_LISTED = f"""
WITH loaded AS MATERIALIZED (
    SELECT id, number, (SELECT {CLAIMED}::text FROM {DELIVERIES} d WHERE d.id = listed.id) AS claimed
    FROM unnest(%s::bigint[]) WITH ORDINALITY AS listed(id, number)
), fitting AS (
    SELECT * FROM loaded LIMIT {_COUNT_LOADED_WITHIN}
), taken AS (
    UPDATE {DELIVERIES} SET {START}, due_at = %s WHERE id = ANY(ARRAY(SELECT id FROM fitting))
)
SELECT concat('[', string_agg(claimed, ',' ORDER BY number), ']') FROM fitting
"""
