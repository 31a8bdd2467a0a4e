"""The PostgreSQL function that locks and starts a subscriber's longest-due deliveries.

It is a function so that PostgreSQL keeps its plan. Planning it for each claim was a quarter of the time from
a commit to its handler's start.
"""

from django_domain_events.models.database_function import DatabaseFunction

CLAIM_FUNCTION = "domain_events_claim"

# The fields of backends.rows.ClaimedDelivery, written out because a released function never changes.
_CLAIMED_COLUMNS = """
d.id, d.attempts, d.failures, d.timeouts, d.crashes, d.generation, d.discard_requested, d.unrouted,
d.position, d.max_batch, d.key, d.partition_key, d.partition_label, d.target, d.replayed, d.on_failure_state,
d.steps, d.checkpoint, d.first_due_at, d.retrying_since, e.name, e.version, e.subject, e.tenant,
e.context_key, e.then_uuid, e.group_counts, e.chain_depth, e.uuid, e.correlation_id, e.published_at,
e.scheduled_for, e.data, e.metadata
"""

# It returns a backends.rows.ClaimResult as JSON. The settings keep the plan to indexes: it may be made while
# the tables are empty, and must still be good after a burst.
_CREATE_CLAIM = f"""
CREATE OR REPLACE FUNCTION domain_events_claim(
    claimed_at timestamptz, stored_name text, after_due_at timestamptz, after_id bigint,
    isolated bool, with_expired bool, with_split_batches bool, max_rows bigint, max_bytes bigint,
    lease_token bigint, lease_seconds float8
) RETURNS text LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_sort = off SET jit = off AS $$
DECLARE
    ids bigint[];
    result text;
BEGIN
    -- `loaded` locks a row and reads its event only when that row is asked for.
    WITH loaded AS MATERIALIZED (
        SELECT id, status = 'running' AS has_expired,
            CASE WHEN status <> 'running' AND partition_key IS NULL THEN (
                SELECT json_build_array({_CLAIMED_COLUMNS}) FROM domain_events_event e WHERE e.id = d.event_id
            )::text END AS claimed
        FROM (
            SELECT * FROM domain_events_delivery
            WHERE subscriber = stored_name AND suspect = isolated
                AND due_at <= claimed_at AND (due_at, id) > (after_due_at, after_id)
                AND (with_expired OR status <> 'running') AND (with_split_batches OR max_batch IS NULL)
                -- A claim that follows a notification has had no poll to tell it of a pause or a hold.
                AND NOT EXISTS (
                    SELECT FROM domain_events_subscriberstate
                    WHERE name = stored_name AND (paused OR held_until > claimed_at)
                )
            ORDER BY due_at, id LIMIT max_rows FOR NO KEY UPDATE SKIP LOCKED
        ) d
    ), fitting AS (
        -- The sum streams, so it asks for no rows beyond the one that reaches `max_bytes`.
        SELECT * FROM loaded LIMIT (
            SELECT number FROM (
                SELECT row_number() OVER so_far AS number, sum(octet_length(claimed)) OVER so_far AS bytes
                FROM loaded WINDOW so_far AS (ROWS UNBOUNDED PRECEDING)
            ) sums WHERE bytes >= max_bytes LIMIT 1
        )
    )
    SELECT array_agg(id) FILTER (WHERE claimed IS NOT NULL), concat(
        '[[', string_agg(claimed, ','), '],',
        to_json(claimed_at), ',',
        '[', string_agg(id::text, ',') FILTER (WHERE has_expired), '],',
        to_json(sum(octet_length(claimed)) >= max_bytes IS TRUE), ',',
        to_json(bool_or(claimed IS NULL AND NOT has_expired) IS TRUE), ']'
    ) INTO ids, result FROM fitting;

    IF ids IS NOT NULL THEN
        UPDATE domain_events_delivery SET
            status = 'running', token = lease_token, crashes = crashes + isolated::int, ready_at = NULL,
            place = CASE WHEN place IS NOT NULL THEN 0 END, -- OrderState.HOLDING
            due_at = claimed_at + make_interval(secs => lease_seconds)
        WHERE id = ANY(ids);
    END IF;
    RETURN result;
END $$
"""


class ClaimFunction(DatabaseFunction):
    texts = {CLAIM_FUNCTION: _CREATE_CLAIM}
