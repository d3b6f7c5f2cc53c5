/* An estimator for gridloop: one adaptive Kalman filter for each measured signal.
 *
 * It uses no heap, so the same file runs on this computer, on a board and on a microcontroller.
 * `gridloop header` prints gridloop.h, which describes all that you get and can give.
 */
#include "gridloop.h"

#define MAX_CHANNELS 16
#define TURN ((gl_real)6.283185307179586) /* rad */

typedef struct {
    int channel;    /* where its readings z are in a frame */
    gl_real value;  /* the estimate x, or NAN before the first reading */
    gl_real spread; /* S, the recent mean square of the innovation z - x */
    bool is_angle;
} filter;

static filter filters[MAX_CHANNELS];
static const char *names[MAX_CHANNELS];
static int count;
static gl_real memory;

/* Called before the first frame. Returns NULL, or the reason why it cannot run. */
const char *gl_init(const gl_setup *setup, gl_declaration *declaration) {
    if (setup->channel_count > MAX_CHANNELS) return "there are more channels than MAX_CHANNELS";

    memory = gl_option(setup, "memory", 20); /* a key of the scenario, with its default */
    if (!(memory >= 1)) return "memory must be at least 1";

    count = 0;
    for (int i = 0; i < setup->channel_count; i++) {
        const gl_channel *channel = &setup->channels[i];
        if (gl_find_channel(setup, channel->signal) != i) continue; /* read by an earlier one */
        filters[count].channel = i;
        filters[count].value = NAN;
        filters[count].is_angle = strcmp(channel->unit, "rad") == 0;
        names[count++] = channel->signal;
    }
    declaration->outputs = names;
    declaration->output_count = count;
    declaration->detects = false; /* it does not look for bad data */
    return NULL;
}

/* Updates a filter with the reading z, whose noise has the variance R. Returns the variance of x.
 *
 * The signal is taken for a random walk. Then S = P + R, where P is the variance of the prediction,
 * and the Kalman gain is K = P / S = 1 - R / S. So a signal that moves gets a high gain.
 */
static gl_real update(filter *f, gl_real z, gl_real R) {
    if (isnan(f->value)) {
        f->value = z;
        f->spread = 2 * R;
        return R;
    }
    gl_real innovation = z - f->value;
    if (f->is_angle) innovation -= TURN * GL_MATH(floor)(innovation / TURN + (gl_real)0.5);
    gl_real square = innovation * innovation;
    bool has_jumped = square > 9 * f->spread; /* beyond three sigmas, S starts afresh */
    f->spread += (square - f->spread) / (has_jumped ? 1 : memory);

    gl_real gain = f->spread > R ? 1 - R / f->spread : 0;
    if (gain < (gl_real)0.3) gain = (gl_real)0.3; /* so that it never stops listening */
    f->value += gain * innovation;
    return gain * R;
}

/* Called for each frame. It writes a value for each output, and if it can, a sigma. */
void gl_step(const gl_frame *frame, gl_estimate *estimate) {
    for (int i = 0; i < count; i++) {
        gl_real z = frame->values[filters[i].channel];
        gl_real sigma = frame->sigmas[filters[i].channel];
        if (!isnan(z)) { /* NAN means that nothing arrived; the estimate then stays as it is */
            estimate->sigmas[i] = GL_MATH(sqrt)(update(&filters[i], z, sigma * sigma));
        }
        estimate->values[i] = filters[i].value;
    }
}
