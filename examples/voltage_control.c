/* Integral control of the DC microgrid's voltage. voltage_control.py is the same in Python.
 *
 *     shift[k] = shift[k-1] + gain dt (reference - v[k])
 *
 * Each converter's set-point is its scheduled value plus this shift. The shift stays within the
 * limits of the set-points, so the integral cannot wind up.
 */
#include "gridloop.h"

enum { CONVERTERS = 5 };

static const char *const inputs[] = {"bus.4.v"};
static const char *const outputs[CONVERTERS] = {
    "converter.1.vref", "converter.2.vref", "converter.3.vref",
    "converter.4.vref", "converter.5.vref",
};
static const gl_set_point *set_points[CONVERTERS];
static gl_real gain;      /* 1/s */
static gl_real reference; /* V */
static gl_real shift;     /* V */

const char *gl_control_init(
    const gl_setup *setup, const gl_plant *plant, gl_control_declaration *declaration) {
    for (int i = 0; i < CONVERTERS; i++) {
        set_points[i] = gl_find_set_point(plant, outputs[i]);
        if (!set_points[i]) return "it needs the five converters of the DC microgrid";
    }
    gain = gl_option(setup, "gain", 10);
    reference = gl_option(setup, "reference", 110);
    shift = 0;
    declaration->inputs = inputs;
    declaration->input_count = 1;
    declaration->outputs = outputs;
    declaration->output_count = CONVERTERS;
    return NULL;
}

void gl_control_step(const gl_control_frame *frame, gl_command *command) {
    shift += gain * frame->dt * (reference - frame->values[0]);
    for (int i = 0; i < CONVERTERS; i++) {
        shift = GL_MATH(fmax)(shift, set_points[i]->low - set_points[i]->initial);
        shift = GL_MATH(fmin)(shift, set_points[i]->high - set_points[i]->initial);
    }
    for (int i = 0; i < CONVERTERS; i++) command->values[i] = set_points[i]->initial + shift;
}
