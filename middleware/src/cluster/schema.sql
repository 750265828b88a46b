-- Version 1 of the decision log in a database. docs/failover.md describes it.
SELECT pg_advisory_xact_lock(1952936961, 1);
CREATE SCHEMA IF NOT EXISTS tiergate_log;
CREATE TABLE IF NOT EXISTS tiergate_log.header (
    one boolean PRIMARY KEY DEFAULT true CHECK (one),
    version integer NOT NULL,
    identity text NOT NULL,
    epoch bigint NOT NULL
);
CREATE TABLE IF NOT EXISTS tiergate_log.terms (
    epoch bigint PRIMARY KEY,
    identity text NOT NULL,
    name text NOT NULL,
    shared boolean NOT NULL,
    timeout interval NOT NULL,
    heartbeat timestamptz NOT NULL DEFAULT clock_timestamp(),
    steady_since timestamptz NOT NULL DEFAULT clock_timestamp(),
    revision bigint NOT NULL DEFAULT 0
);
CREATE TABLE IF NOT EXISTS tiergate_log.decisions (
    name text,
    site text,
    epoch bigint NOT NULL,
    place bigint GENERATED ALWAYS AS IDENTITY,
    redo bytea,
    PRIMARY KEY (name, site)
);
