-- The store's identity, the gateways' leases, blobs, and the references that keep blobs alive.

-- Changes that the journal has yet to carry to the backends. A row is written in the transaction of
-- its change, since following a sequence would miss those that commit late.
CREATE TABLE outbox (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at timestamptz NOT NULL DEFAULT now(),
    relation text NOT NULL,
    removed boolean NOT NULL,
    rows json NOT NULL
);
-- Short-lived: not worth compressing, nor moving out of line while it fits.
ALTER TABLE outbox ALTER rows SET STORAGE EXTERNAL, SET (toast_tuple_target = 8160);

CREATE FUNCTION journal_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO outbox (relation, removed, rows)
    SELECT TG_TABLE_NAME, TG_OP = 'DELETE', json_agg(changed) FROM changed HAVING count(*) > 0;
    RETURN NULL;
END $$;

-- Row triggers fire before those of the statement, so this removal precedes the row under its new key.
CREATE FUNCTION journal_former_key() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO outbox (relation, removed, rows) VALUES (TG_TABLE_NAME, true, json_build_array(OLD));
    RETURN NULL;
END $$;

-- Makes a table part of what `strew recover` brings back. Rows are replayed by primary key, so never
-- delete and insert the same key within one statement.
CREATE FUNCTION journal_table(relation regclass) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    event text;
    key text;
BEGIN
    SELECT string_agg(quote_ident(attname), ', ') INTO key
    FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY (conkey)
    WHERE conrelid = relation AND contype = 'p';
    IF key IS NULL THEN
        RAISE EXCEPTION '% needs a primary key to be journalled', relation;
    END IF;
    EXECUTE format(
        'CREATE TRIGGER journal_rekey AFTER UPDATE OF %s ON %s FOR EACH ROW EXECUTE FUNCTION journal_former_key()',
        key, relation);
    FOREACH event IN ARRAY ARRAY['insert', 'update', 'delete'] LOOP
        EXECUTE format(
            'CREATE TRIGGER journal_%s AFTER %s ON %s REFERENCING %s TABLE AS changed
             FOR EACH STATEMENT EXECUTE FUNCTION journal_change()',
            event, event, relation, CASE event WHEN 'delete' THEN 'OLD' ELSE 'NEW' END);
    END LOOP;
END $$;

CREATE TABLE store (
    singleton boolean PRIMARY KEY DEFAULT true CHECK (singleton),
    id uuid NOT NULL,
    wrapped_key bytea NOT NULL -- the store key, under the master key
);
SELECT journal_table('store');

CREATE TABLE named_keys (
    name text COLLATE "C" PRIMARY KEY,
    wrapped_key bytea NOT NULL, -- under the store key
    created_at timestamptz NOT NULL DEFAULT now()
);
SELECT journal_table('named_keys');

-- Ticks order operations against collection without trusting a clock. Starting from the time only
-- keeps a rebuilt catalog ahead of the ticks in the names of fragments that it inherits.
CREATE SEQUENCE ticks;
SELECT setval('ticks', (extract(epoch FROM now()) * 1000)::bigint);

-- A lease has lapsed exactly when its row is gone.
CREATE TABLE gateways (
    id uuid PRIMARY KEY,
    oldest bigint NOT NULL DEFAULT 0, -- no running or future operation has an earlier tick
    expires_at timestamptz NOT NULL
);

-- Ends the expired leases, and returns a tick that every running and future operation has reached.
-- It first waits out the commits in flight, since one can outlive the operation that sent it. The lock
-- is advisory because that kind queues fairly; the timeout bounds how long new commits queue behind it.
CREATE FUNCTION advance_horizon() RETURNS bigint LANGUAGE plpgsql SET lock_timeout = '700ms' AS $$
DECLARE
    -- Drawn before the leases are read: a gateway that registers unseen will draw a later one.
    ceiling bigint := nextval('ticks');
BEGIN
    PERFORM pg_advisory_xact_lock(x'53747277'::integer, 1);
    DELETE FROM gateways WHERE expires_at < now();
    RETURN (SELECT least(ceiling, min(oldest)) FROM gateways);
END $$;

-- Refuses unless collection is behind each of these operations, given as [{lease, tick}], and keeps it
-- so until the transaction ends.
CREATE FUNCTION hold_leases(operations jsonb) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_xact_lock_shared(x'53747277'::integer, 1);
    IF EXISTS (
        SELECT FROM jsonb_to_recordset(operations) AS operation (lease uuid, tick bigint)
        WHERE NOT EXISTS (SELECT FROM gateways WHERE id = lease AND oldest <= tick)
    ) THEN
        RAISE EXCEPTION 'the gateway''s lease has lapsed' USING ERRCODE = 'SW001';
    END IF;
END $$;

CREATE TABLE blobs (
    id uuid PRIMARY KEY,
    length bigint NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    data integer NOT NULL,
    parity integer NOT NULL,
    share_len integer NOT NULL,
    keyed boolean NOT NULL, -- its checksums are keyed
    class text NOT NULL,
    digests bytea NOT NULL -- 32 bytes for each fragment
);
SELECT journal_table('blobs');

-- One file on one backend. With the blob and the index, tick and nonce make up its name.
CREATE TABLE places (
    blob uuid NOT NULL REFERENCES blobs ON DELETE CASCADE,
    tick bigint NOT NULL,
    nonce bigint NOT NULL,
    fragment integer NOT NULL,
    backend integer NOT NULL,
    state text NOT NULL DEFAULT 'ok' CHECK (state IN ('ok', 'damaged', 'missing')),
    PRIMARY KEY (blob, fragment, backend)
);
CREATE INDEX places_by_backend ON places (backend, blob);
SELECT journal_table('places');

-- A content is the stored bytes of one version or part. Its extents are the only references to blobs.
CREATE TABLE extents (
    content uuid NOT NULL,
    blob uuid NOT NULL REFERENCES blobs,
    start bigint NOT NULL,
    length bigint NOT NULL,
    position integer NOT NULL,
    PRIMARY KEY (content, position)
);
CREATE INDEX extents_by_blob ON extents (blob);
SELECT journal_table('extents');

-- Blobs that lost a reference. The collector stamps a row with a tick once it has committed.
CREATE TABLE releases (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    blob uuid NOT NULL,
    at timestamptz NOT NULL DEFAULT now(),
    stamp bigint
);
CREATE INDEX releases_by_blob ON releases (blob);

CREATE FUNCTION note_releases() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO releases (blob) SELECT DISTINCT blob FROM former;
    RETURN NULL;
END $$;
CREATE TRIGGER release_on_delete AFTER DELETE ON extents REFERENCING OLD TABLE AS former
    FOR EACH STATEMENT EXECUTE FUNCTION note_releases();
CREATE TRIGGER release_on_update AFTER UPDATE ON extents REFERENCING OLD TABLE AS former
    FOR EACH STATEMENT EXECUTE FUNCTION note_releases();

-- Files that no manifest names any more, stamped like releases.
CREATE TABLE trash (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    blob uuid NOT NULL,
    tick bigint NOT NULL,
    nonce bigint NOT NULL,
    fragment integer NOT NULL,
    backend integer NOT NULL,
    at timestamptz NOT NULL DEFAULT now(),
    stamp bigint
);
CREATE INDEX trash_by_blob ON trash (blob);

CREATE FUNCTION note_trash() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO trash (blob, tick, nonce, fragment, backend)
    SELECT blob, tick, nonce, fragment, backend FROM former;
    RETURN NULL;
END $$;
CREATE TRIGGER trash_on_delete AFTER DELETE ON places REFERENCING OLD TABLE AS former
    FOR EACH STATEMENT EXECUTE FUNCTION note_trash();

-- Blobs that repair should look at.
CREATE TABLE repairs (
    blob uuid PRIMARY KEY REFERENCES blobs ON DELETE CASCADE,
    queued_at timestamptz NOT NULL DEFAULT now()
);

-- Records manifests, given in the order of their ids, and queues the repair of those that lack a fragment
-- or want local copies. Objects that share a blob may commit apart, so one that is here is left as it is.
CREATE FUNCTION add_blobs(manifests jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    m record;
BEGIN
    FOR m IN
        SELECT * FROM jsonb_to_recordset(manifests) AS given (
            id uuid, length bigint, data integer, parity integer, share_len integer, keyed boolean,
            class text, digests text, places jsonb)
    LOOP
        INSERT INTO blobs (id, length, data, parity, share_len, keyed, class, digests)
        VALUES (m.id, m.length, m.data, m.parity, m.share_len, m.keyed, m.class, decode(m.digests, 'hex'))
        ON CONFLICT DO NOTHING;
        CONTINUE WHEN NOT FOUND;
        INSERT INTO places (blob, tick, nonce, fragment, backend)
        SELECT m.id, p.* FROM jsonb_to_recordset(m.places) AS p (tick bigint, nonce bigint, fragment integer, backend integer);
        IF jsonb_array_length(m.places) < m.data + m.parity
            OR EXISTS (SELECT FROM classes WHERE name = m.class AND spec @> '{"local_copies": true}')
            -- Repair queued that backend's blobs when it gave it up, before this one was there.
            OR EXISTS (SELECT FROM repair_conditions WHERE condition = 'lost'
                       AND m.places @> jsonb_build_array(jsonb_build_object('backend', backend)))
        THEN
            INSERT INTO repairs (blob) VALUES (m.id);
        END IF;
    END LOOP;
END $$;

-- Takes the references of new contents, given as [{id, lease, tick, extents: [[blob, start, length]]}],
-- and records those of `new_blobs` that they use. The foreign key locks each blob against collection.
CREATE FUNCTION attach_contents(contents jsonb, new_blobs jsonb) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM hold_leases(contents);
    PERFORM add_blobs(jsonb_agg(manifest)) FROM jsonb_array_elements(new_blobs) manifest
    WHERE manifest ->> 'id' = ANY (ARRAY(
        SELECT e ->> 0 FROM jsonb_array_elements(contents) c, jsonb_array_elements(c -> 'extents') e));
    INSERT INTO extents (content, position, blob, start, length)
    SELECT c.id, e.position, (e.value ->> 0)::uuid, (e.value ->> 1)::bigint, (e.value ->> 2)::bigint
    FROM jsonb_to_recordset(contents) AS c (id uuid, extents jsonb),
        jsonb_array_elements(c.extents) WITH ORDINALITY AS e (value, position);
END $$;

CREATE FUNCTION release_contents(contents uuid[]) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM extents WHERE content = ANY (contents);
END $$;

CREATE TYPE extent AS (blob uuid, start bigint, length bigint);

CREATE FUNCTION blob_manifest(wanted uuid) RETURNS json LANGUAGE plpgsql STABLE STRICT AS $$
BEGIN
    RETURN (
        SELECT json_build_object(
            'id', id, 'class', class, 'length', length, 'data', data, 'parity', parity,
            'share_len', share_len, 'keyed', keyed, 'digests', encode(digests, 'hex'),
            'places', (SELECT coalesce(json_agg(places ORDER BY fragment, backend), '[]')
                       FROM places WHERE blob = wanted))
        FROM blobs WHERE id = wanted);
END $$;

CREATE FUNCTION first_manifest(wanted uuid) RETURNS json LANGUAGE plpgsql STABLE STRICT AS $$
BEGIN
    RETURN (SELECT blob_manifest(blob) FROM extents WHERE content = wanted AND position = 1);
END $$;
