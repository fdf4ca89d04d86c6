-- Upkeep's jobs, collection, and the catalog's side of the journal. See docs/recovery.md.

-- A job belongs to the gateway whose lease on it has not run out.
CREATE TABLE jobs (
    name text COLLATE "C" PRIMARY KEY,
    holder uuid,
    held_until timestamptz NOT NULL DEFAULT '-infinity',
    by_hand boolean NOT NULL DEFAULT false,
    woken boolean NOT NULL DEFAULT false, -- another pass is wanted, whatever the interval
    finished_at timestamptz,
    checkpoint jsonb, -- where an interrupted pass goes on
    report jsonb
);

CREATE INDEX releases_unstamped ON releases (id) WHERE stamp IS NULL;
CREATE INDEX releases_by_age ON releases (at, id);
CREATE INDEX trash_unstamped ON trash (id) WHERE stamp IS NULL;
CREATE INDEX trash_by_age ON trash (backend, at, id);

-- Blobs of which only a part is still referred to: candidates for compaction.
CREATE TABLE sparse_blobs (
    blob uuid PRIMARY KEY REFERENCES blobs ON DELETE CASCADE,
    live bigint NOT NULL, -- bytes in use; ranges that overlap in part count twice
    noted_at timestamptz NOT NULL DEFAULT now()
);

-- Settles up to `most` releases that are behind the horizon and past the grace period. A blob goes when,
-- in one snapshot, it has no extent and no younger release.
CREATE FUNCTION collect_blobs(horizon bigint, grace interval, most integer, OUT settled bigint, OUT removed bigint)
LANGUAGE plpgsql AS $$
DECLARE
    cutoff timestamptz := now() - grace;
    dead uuid[];
BEGIN
    PERFORM require_vouched();
    WITH ripe AS (
        DELETE FROM releases WHERE id = ANY (ARRAY(
            SELECT id FROM releases WHERE at <= cutoff AND stamp < horizon
            ORDER BY at, id LIMIT most FOR UPDATE))
        RETURNING blob
    ), judged AS (
        SELECT id, length, (
            SELECT sum(used.length) FROM (SELECT DISTINCT start, length FROM extents WHERE blob = blobs.id) used
        ) AS live
        FROM blobs WHERE id = ANY (ARRAY(SELECT blob FROM ripe))
    ), noted AS (
        INSERT INTO sparse_blobs (blob, live) SELECT id, live FROM judged WHERE live < length ORDER BY id
        ON CONFLICT (blob) DO UPDATE SET live = excluded.live
    )
    SELECT (SELECT count(*) FROM ripe), ARRAY(
        SELECT id FROM judged WHERE live IS NULL AND NOT EXISTS (
            SELECT FROM releases WHERE blob = judged.id AND (at <= cutoff AND stamp < horizon) IS NOT TRUE))
    INTO settled, dead;

    DELETE FROM blobs WHERE id = ANY (dead);
    GET DIAGNOSTICS removed = ROW_COUNT;
    -- These files have had their grace.
    UPDATE trash SET at = cutoff WHERE blob = ANY (dead) AND at > cutoff;
END $$;

-- The queues are not journalled. Lost trash needs no rebuilding: the sweep finds its files.
CREATE FUNCTION rebuild_queues() RETURNS void LANGUAGE sql AS $$
    INSERT INTO releases (blob)
    SELECT id FROM blobs
    LEFT JOIN (SELECT blob, sum(length) AS live FROM (SELECT DISTINCT blob, start, length FROM extents) used
               GROUP BY blob) usage ON usage.blob = id
    WHERE live IS NULL OR live < length;

    INSERT INTO repairs (blob)
    SELECT id FROM blobs LEFT JOIN places ON places.blob = id
    GROUP BY id
    HAVING count(DISTINCT fragment) < data + parity OR bool_or(state <> 'ok')
    ON CONFLICT DO NOTHING;
$$;

-- The last cut. Every cut updates this row, so of two that race, one fails.
CREATE TABLE journal_head (
    singleton boolean PRIMARY KEY DEFAULT true CHECK (singleton),
    era bigint NOT NULL DEFAULT 0,
    number bigint NOT NULL DEFAULT 0,
    id uuid,
    schema integer -- of the snapshot that opens this era, once that is written
);
INSERT INTO journal_head DEFAULT VALUES;

-- A cut is a consistent state of the catalog. Its batch leads there from the cut before; its snapshot,
-- if it has one, from nothing. It commits here before any piece of it reaches a backend.
CREATE TABLE journal_cuts (
    era bigint NOT NULL,
    number bigint NOT NULL,
    id uuid NOT NULL UNIQUE,
    tick bigint NOT NULL, -- whatever had committed when this was drawn is in the cut
    at timestamptz NOT NULL DEFAULT now(),
    wrapped_key bytea NOT NULL, -- as its pieces carry it
    batch_parts integer NOT NULL,
    batch_bytes bigint NOT NULL,
    batch_safe boolean NOT NULL DEFAULT false, -- it has enough copies for collection to rely on it
    snapshot_parts integer NOT NULL DEFAULT 0, -- 0 until all are written
    snapshot_bytes bigint NOT NULL DEFAULT 0,
    snapshot_safe boolean NOT NULL DEFAULT false,
    homes integer[], -- the backends that took its last piece; NULL until then
    PRIMARY KEY (era, number)
);
CREATE INDEX journal_cuts_unwritten ON journal_cuts (era, number) WHERE homes IS NULL AND batch_parts > 0;

-- Sealed pieces of batches on their way to the backends. Any gateway can finish another's work from here.
CREATE TABLE journal_parts (
    era bigint NOT NULL,
    number bigint NOT NULL,
    cut uuid NOT NULL,
    part integer NOT NULL,
    piece bytea NOT NULL,
    PRIMARY KEY (cut, part)
);
ALTER TABLE journal_parts ALTER piece SET STORAGE EXTERNAL;

-- The fence. A catalog can only go back in time by being restored, copied or restarted, and each of
-- those changes its incarnation. It then takes no change until a gateway has compared it with the journal.
CREATE TABLE journal_fence (
    singleton boolean PRIMARY KEY DEFAULT true CHECK (singleton),
    vouched text, -- the incarnation that was last found to be up to date
    behind text -- the evidence, once it has been found not to be
);

CREATE FUNCTION catalog_incarnation() RETURNS text LANGUAGE sql STABLE AS $$
    SELECT extract(epoch FROM pg_postmaster_start_time())::text || ' ' || pg_relation_filepath('journal_fence')
$$;
INSERT INTO journal_fence (vouched) VALUES (catalog_incarnation());

CREATE FUNCTION require_vouched() RETURNS void LANGUAGE plpgsql STABLE AS $$
DECLARE
    fence journal_fence;
BEGIN
    SELECT * INTO fence FROM journal_fence;
    IF fence.behind IS NOT NULL THEN
        RAISE EXCEPTION 'it is behind its journal and takes no changes; run `strew recover`' USING ERRCODE = '57P03';
    ELSIF fence.vouched IS DISTINCT FROM catalog_incarnation() THEN
        RAISE EXCEPTION 'it takes no changes until it has been compared with its journal' USING ERRCODE = '57P03';
    END IF;
END $$;

CREATE FUNCTION vouch(incarnation text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    clock bigint := extract(epoch FROM now()) * 1000;
BEGIN
    UPDATE journal_fence SET vouched = incarnation WHERE catalog_incarnation() = incarnation AND behind IS NULL;
    -- A restored catalog may lack nothing but ticks, which are drawn far slower than the clock runs.
    -- The row's lock keeps two gateways from setting them back and forth.
    IF FOUND AND clock > nextval('ticks') + 1000 THEN
        PERFORM setval('ticks', clock);
    END IF;
END $$;

CREATE FUNCTION fence_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF 'on' IN (current_setting('strew.migrating', true), current_setting('strew.passed_fence', true)) THEN
        RETURN NEW;
    ELSIF NEW.relation IN ('store', 'backends', 'classes') THEN
        -- These may have to change before the journal can be reached at all.
        PERFORM require_vouched() FROM journal_fence WHERE behind IS NOT NULL;
    ELSE
        PERFORM require_vouched(), set_config('strew.passed_fence', 'on', true); -- for this transaction
    END IF;
    RETURN NEW;
END $$;
CREATE TRIGGER fence BEFORE INSERT ON outbox FOR EACH ROW EXECUTE FUNCTION fence_change();

CREATE VIEW journalled_tables AS
    SELECT relname::text AS name, relation.oid::regclass AS relation
    FROM pg_trigger JOIN pg_class relation ON relation.oid = tgrelid
    WHERE tgname = 'journal_insert' AND tgfoid = 'journal_change'::regproc;

-- A tick such that the backends hold every change that had committed when an earlier one was drawn.
CREATE FUNCTION journal_held() RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    -- Drawn before the snapshot of the statement below.
    drawn bigint := nextval('ticks');
BEGIN
    RETURN (
        WITH base AS (
            SELECT era, number, tick FROM journal_cuts WHERE snapshot_safe ORDER BY era DESC, number DESC LIMIT 1
        ), later AS (
            SELECT cut.tick, bool_and(batch_safe) OVER (ORDER BY cut.era, cut.number) AS safe
            FROM journal_cuts cut, base WHERE (cut.era, cut.number) > (base.era, base.number)
        )
        SELECT CASE
            WHEN NOT EXISTS (SELECT FROM base) THEN 0
            WHEN EXISTS (SELECT FROM later WHERE NOT safe) OR EXISTS (SELECT FROM outbox)
                THEN greatest((SELECT tick FROM base), (SELECT max(tick) FROM later WHERE safe))
            ELSE drawn
        END);
END $$;
