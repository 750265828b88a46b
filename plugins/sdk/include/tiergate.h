/* The C ABI of a Tiergate plugin.
 *
 * A plugin is a shared library that exports tiergate_plugin(). Structures only grow, and those
 * that may grow carry their size. Memory belongs to the side that allocated it: whatever is
 * passed to a function is valid until that function returns, and no longer. */
#ifndef TIERGATE_H
#define TIERGATE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define TG_MAGIC UINT64_C(0x5449455247415445)
#define TG_VERSION 1

/* UTF-8, with no terminator. */
typedef struct {
    const char *data;
    size_t length;
} tg_text;

typedef struct {
    tg_text key;
    tg_text value;
} tg_option;

/* Hands text to the host, which copies it: out->write(out->context, text). */
typedef struct {
    void *context;
    void (*write)(void *context, tg_text text);
} tg_writer;

/* A transaction that waits or holds. Times are nanoseconds on one clock that never goes back. */
typedef struct {
    uint64_t id;
    uint64_t began;
    uint64_t arrived;     /* when its present request was made */
    int64_t priority;     /* the highest among its roles */
    uint64_t class_id;    /* equal classes are equally significant */
    uint64_t note;        /* what arrive() last gave for it, or 0 */
    bool started;         /* whether it holds a lock or a connection */
    bool known_footprint; /* whether table() lists all that it will use */
} tg_party;

typedef struct {
    tg_text site;
    tg_text schema;
    tg_text name;
    bool writes;
} tg_table_use;

enum { TG_LESS = -1, TG_EQUAL = 0, TG_GREATER = 1, TG_INCOMPARABLE = 2 };

typedef struct {
    size_t size;
    uint64_t now;
    size_t party_size;   /* the stride of both arrays: use tg_waiter() and tg_holder() */
    const void *waiters; /* in order of arrival; never empty */
    size_t waiter_count;
    const void *holders;
    size_t holder_count;
    const void *host; /* the first argument of each function below */
    int32_t (*compare)(const void *host, uint64_t a, uint64_t b); /* TG_GREATER: a is more significant */
    /* Each of these returns false when there is no such thing. */
    bool (*user)(const void *host, uint64_t id, tg_text *out);
    bool (*role)(const void *host, uint64_t id, size_t index, tg_text *out);
    bool (*table)(const void *host, uint64_t id, size_t index, tg_table_use *out);
} tg_scene;

static inline const tg_party *tg_waiter(const tg_scene *scene, size_t index) {
    return (const tg_party *)((const char *)scene->waiters + index * scene->party_size);
}

static inline const tg_party *tg_holder(const tg_scene *scene, size_t index) {
    return (const tg_party *)((const char *)scene->holders + index * scene->party_size);
}

enum { TG_PICK_WAITER = 1, TG_PICK_HOLD = 2 };

typedef struct {
    uint32_t kind;
    uint64_t value; /* a waiter's id, or nanoseconds to hold */
} tg_pick;

/* A site at which something that a committing transaction read down has changed. */
typedef struct {
    size_t size;
    tg_text user;
    tg_text label;
    tg_text site;
    tg_text savepoint;         /* the covering one */
    const tg_text *savepoints; /* all that exist, oldest first, from "start" */
    size_t savepoint_count;
    const tg_text *tables; /* those that changed */
    size_t table_count;
    uint32_t round;     /* from 1 */
    uint32_t rollbacks; /* of this site, so far */
} tg_situation;

enum { TG_ROLLBACK = 1, TG_ABORT = 2, TG_IGNORE = 3, TG_CONTINUE = 4 };

/* The handler sets `action`, and may write to the host's two writers. */
typedef struct {
    size_t size;
    uint32_t action;
    const tg_writer *to;  /* at most one write: a savepoint in place of the covering one */
    const tg_writer *run; /* one write for each statement */
} tg_choice;

/* A function that returns false has failed, and should first write why to `error`. */
typedef struct {
    uint64_t magic;   /* TG_MAGIC */
    uint32_t version; /* TG_VERSION */
    uint32_t size;    /* sizeof(tg_plugin) */
    const char *name; /* terminated */
    /* A scheduler. Only pick is required. Each label has a state of its own, which is used by one
     * thread at a time, though not always the same one. */
    bool (*create)(const tg_option *options, size_t count, void **state, const tg_writer *error);
    void (*destroy)(void *state);
    bool (*arrive)(void *state, const tg_scene *scene, uint64_t *note, const tg_writer *error);
    bool (*pick)(void *state, const tg_scene *scene, tg_pick *out, const tg_writer *error);
    /* A signal handler. Only choose is required. It is called from several threads at once, with
     * the one state of its entry in the configuration. */
    bool (*create_handler)(const tg_option *options, size_t count, void **state, const tg_writer *error);
    void (*destroy_handler)(void *state);
    bool (*choose)(void *state, const tg_situation *situation, tg_choice *out, const tg_writer *error);
} tg_plugin;

/* The table must stay valid for the life of the process. */
const tg_plugin *tiergate_plugin(void);

#ifdef __cplusplus
}
#endif

#endif
