/* The newest waiter goes first, unless a -D option asks for a fault. */
#include "tiergate.h"

#ifndef VERSION
#define VERSION TG_VERSION
#endif

static bool pick(void *state, const tg_scene *scene, tg_pick *out, const tg_writer *error) {
    (void)state;
    (void)error;
    *out = (tg_pick){TG_PICK_WAITER, tg_waiter(scene, scene->waiter_count - 1)->id};
#if defined(INVALID)
    out->value = UINT64_MAX;
#elif defined(HOLD)
    *out = (tg_pick){TG_PICK_HOLD, UINT64_MAX};
#endif
    return true;
}

#ifndef NO_ENTRY
const tg_plugin *tiergate_plugin(void) {
#else
const tg_plugin *something_else(void) {
#endif
    static const tg_plugin plugin = {
        .magic = TG_MAGIC, .version = VERSION, .size = sizeof plugin, .name = "newest", .pick = pick,
    };
    return &plugin;
}
