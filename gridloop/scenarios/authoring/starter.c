/* An estimator for gridloop: one adaptive Kalman filter for each channel. Make it your own.
 *
 * It uses no heap, so the same file runs on this computer, on a board and on a microcontroller.
 * `gridloop header` prints gridloop.h, which describes all that you get and can give.
 */
#include "gridloop.h"

#define MAX_CHANNELS 16
#define TURN ((gl_real)6.283185307179586) /* rad */

typedef struct {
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
    count = setup->channel_count;
    if (count > MAX_CHANNELS) return "there are more channels than MAX_CHANNELS";

    memory = gl_option(setup, "memory", 20); /* a key of the scenario, with its default */
    if (!(memory >= 1)) return "memory must be at least 1";

    for (int i = 0; i < count; i++) {
        names[i] = setup->channels[i].name;
        filters[i].value = NAN;
        filters[i].is_angle = strcmp(setup->channels[i].unit, "rad") == 0;
    }
    declaration->outputs = names; /* it estimates what the channels measure */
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
    f->spread += (innovation * innovation - f->spread) / memory;

    gl_real gain = f->spread > R ? 1 - R / f->spread : 0;
    if (gain < (gl_real)0.3) gain = (gl_real)0.3; /* so that it never stops listening */
    f->value += gain * innovation;
    return gain * R;
}

/* Called for each frame. It writes a value for each output, and if it can, a sigma. */
void gl_step(const gl_frame *frame, gl_estimate *estimate) {
    for (int i = 0; i < count; i++) {
        gl_real z = frame->values[i];
        if (!isnan(z)) { /* NAN means that nothing arrived; the estimate then stays as it is */
            gl_real variance = update(&filters[i], z, frame->sigmas[i] * frame->sigmas[i]);
            estimate->sigmas[i] = GL_MATH(sqrt)(variance);
        }
        estimate->values[i] = filters[i].value;
    }
}
