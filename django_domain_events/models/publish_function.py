"""The PostgreSQL functions that store one event. Migrations import this module by its path.

PostgreSQL keeps a function's plans, with no state that a pooler could mix up. Planning the same inserts
for each event takes longer than running them.
"""

from django_domain_events.models.database_function import DatabaseFunction

#: The first release's function, which its publishers still call during a deploy.
FIRST_PUBLISH_FUNCTION = "domain_events_publish"
PUBLISH_FUNCTION = "domain_events_publish_v2"

_INSERT_EVENT = """
INSERT INTO domain_events_event (
    uuid, name, version, data, metadata, subject, correlation_id, causation_id, chain_depth,
    idempotency_hash, retention, scheduled_for, published_at, available_at
)
SELECT e.uuid, e.name, e.version, e.data, e.metadata, e.subject, e.correlation_id, e.causation_id,
    coalesce(e.chain_depth, 0), e.idempotency_hash, e.retention, e.scheduled_for, published, available
FROM jsonb_to_record(given) AS e(
    uuid uuid, name text, version int, data jsonb, metadata jsonb, subject text, correlation_id uuid,
    causation_id uuid, chain_depth int, idempotency_hash uuid, retention bigint, scheduled_for timestamptz
)
"""
# It takes one event and its deliveries as JSON, and returns NULL for a duplicate.
_CREATE_PUBLISH = f"""
CREATE OR REPLACE FUNCTION domain_events_publish(given jsonb) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    new_id bigint;
    published timestamptz := statement_timestamp();
    available timestamptz := greatest(published, (given ->> 'not_before')::timestamptz)
        + make_interval(secs => coalesce((given ->> 'wait')::float8, 0));
BEGIN
    -- ON CONFLICT costs even a row that has no key.
    IF given ? 'idempotency_hash' THEN
        {_INSERT_EVENT} ON CONFLICT (idempotency_hash) WHERE idempotency_hash IS NOT NULL DO NOTHING
        RETURNING id INTO new_id;
        IF NOT FOUND THEN
            RETURN NULL;
        END IF;
    ELSE
        {_INSERT_EVENT} RETURNING id INTO new_id;
    END IF;

    INSERT INTO domain_events_delivery (
        event_id, subscriber, status, first_due_at, due_at, finished_at, key, place, position
    )
    SELECT new_id, d.subscriber, CASE WHEN d.failure IS NULL THEN 'pending' ELSE 'failed' END, due.at,
        CASE WHEN d.failure IS NULL AND d.place IS DISTINCT FROM 2 THEN due.at END,
        CASE WHEN d.failure IS NOT NULL THEN published END, d.key, d.place, d.position
    FROM jsonb_to_recordset(given -> 'deliveries')
            AS d(subscriber text, wait float8, key uuid, place int2, position int, failure jsonb),
        LATERAL (SELECT available + make_interval(secs => coalesce(d.wait, 0))) due(at);
    RETURN json_build_array(new_id, published, available);
END $$
"""

_INSERT_EVENT_V2 = """
INSERT INTO domain_events_event (
    uuid, name, version, data, metadata, subject, correlation_id, causation_id, published_by, chain_depth,
    idempotency_hash, retention, scheduled_for, tenant, context_key, published_at, available_at
)
SELECT e.uuid, e.name, e.version, e.data, e.metadata, e.subject, e.correlation_id, e.causation_id,
    e.published_by, coalesce(e.chain_depth, 0), e.idempotency_hash, e.retention, e.scheduled_for,
    e.tenant, e.context_key, published, available
FROM jsonb_to_record(given) AS e(
    uuid uuid, name text, version int, data jsonb, metadata jsonb, subject text, correlation_id uuid,
    causation_id uuid, published_by text, chain_depth int, idempotency_hash uuid, retention bigint,
    scheduled_for timestamptz, tenant text, context_key uuid
)
"""
# It takes a backends.rows.NewEvent. Unlike the first function, it takes each status from the planner, and
# stores the columns that the first release lacks.
_CREATE_PUBLISH_V2 = f"""
CREATE OR REPLACE FUNCTION domain_events_publish_v2(given jsonb) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    new_id bigint;
    published timestamptz := statement_timestamp();
    available timestamptz := greatest(published, (given ->> 'not_before')::timestamptz)
        + make_interval(secs => coalesce((given ->> 'wait')::float8, 0));
BEGIN
    -- ON CONFLICT costs even a row that has no key.
    IF given ? 'idempotency_hash' THEN
        {_INSERT_EVENT_V2} ON CONFLICT (idempotency_hash) WHERE idempotency_hash IS NOT NULL DO NOTHING
        RETURNING id INTO new_id;
        IF NOT FOUND THEN
            RETURN NULL;
        END IF;
    ELSE
        {_INSERT_EVENT_V2} RETURNING id INTO new_id;
    END IF;

    INSERT INTO domain_events_delivery (
        event_id, subscriber, status, first_due_at, due_at, finished_at, key, key_source, replaceable,
        place, position, partition_key, partition_label, ready_at
    )
    SELECT new_id, d.subscriber, coalesce(d.status, 'pending'), due.at,
        CASE WHEN d.claimable IS NOT FALSE AND d.partition_key IS NULL THEN due.at END,
        CASE WHEN d.finished THEN published END,
        d.key, d.key_source, d.replaceable, d.order_state, d.position, d.partition_key, d.partition_label,
        CASE WHEN d.claimable IS NOT FALSE AND d.partition_key IS NOT NULL THEN due.at END
    FROM jsonb_to_recordset(given -> 'deliveries') AS d(
            subscriber text, wait float8, status text, claimable bool, finished bool,
            key uuid, key_source bigint, replaceable bool, order_state int2, position int,
            partition_key bigint, partition_label text
        ),
        LATERAL (SELECT available + make_interval(secs => coalesce(d.wait, 0))) due(at);

    IF given @? '$.deliveries[*].partition_key' THEN
        INSERT INTO domain_events_partitionwakeup (subscriber, partition_key, ready_at)
        SELECT d.subscriber, d.partition_key, available + make_interval(secs => coalesce(d.wait, 0))
        FROM jsonb_to_recordset(given -> 'deliveries')
            AS d(subscriber text, wait float8, claimable bool, partition_key bigint)
        WHERE d.claimable IS NOT FALSE AND d.partition_key IS NOT NULL;
    END IF;
    RETURN json_build_array(new_id, published, available);
END $$
"""


class PublishFunction(DatabaseFunction):
    texts = {FIRST_PUBLISH_FUNCTION: _CREATE_PUBLISH, PUBLISH_FUNCTION: _CREATE_PUBLISH_V2}
