-- Each backend of this database that waits for a lock, with each backend that blocks it.
-- It reads only what every role may see.
WITH locks AS MATERIALIZED (
    SELECT pid, granted, virtualtransaction, transactionid,
           (locktype, database, relation, page, tuple, virtualxid, transactionid,
            classid, objid, objsubid)::text AS target,
           array_position(
               '{AccessShareLock, RowShareLock, RowExclusiveLock, ShareUpdateExclusiveLock,
                 ShareLock, ShareRowExclusiveLock, ExclusiveLock, AccessExclusiveLock}'::text[],
               mode) AS strength
    FROM pg_locks
    WHERE NOT granted OR pid IS NULL
), waits AS MATERIALIZED (
    SELECT coalesce(backend.leader_pid, pid) AS waiter, target, strength,
           pg_blocking_pids(pid) AS blockers
    FROM locks JOIN pg_stat_activity backend USING (pid)
    WHERE NOT granted AND backend.datname = current_database()
)
SELECT waiter, blocker FROM waits, unnest(blockers) blocker WHERE blocker <> 0
UNION
-- A prepared transaction blocks as 0. Its locks have no pid, but share a virtual transaction with
-- the one on its own id.
SELECT waiter, substring(prepared.gid FROM '_([0-9]{1,9})$')::int
FROM waits
JOIN locks held ON held.pid IS NULL AND held.target = waits.target
JOIN locks own ON own.pid IS NULL AND own.virtualtransaction = held.virtualtransaction
JOIN pg_prepared_xacts prepared ON prepared.transaction = own.transactionid
WHERE 0 = ANY (blockers)
  AND prepared.gid ~ '^tiergate(_.*)?_[0-9]{1,9}$'
  -- Postgres's table of conflicts: for each strength, whether each other one conflicts.
  AND substr(('{00000001, 00000011, 00001111, 00011111,
                00110111, 00111111, 01111111, 11111111}'::text[])[waits.strength],
             held.strength, 1) = '1'
