/* An estimator that gives back one of each thing that it gets, and one of each finding. */
#include "gridloop.h"

static const char *const diagnostics[] = {
    "period", "sigma",   "ratio",  "phase",     "offset",       "tolerance", "list0", "list1",
    "word",   "unit",    "sequence", "time",    "time_ns",      "dt",        "age",   "events",
    "channel", "number", "event_age", "received_age", "value",  "delta",     "never set",
};
static gl_real of_setup[10];
static int parameter;

const char *gl_init(const gl_setup *setup, gl_declaration *declaration) {
    const gl_channel *channel = &setup->channels[1];
    const char *path = gl_find_option(setup, "path")->text;
    parameter = gl_index(setup->parameters, setup->parameter_count, path);
    gl_real numbers[] = {
        setup->period,
        channel->sigma,
        channel->ratio_sigma,
        channel->phase_sigma,
        channel->offset_sigma,
        setup->parameters[parameter].tolerance,
        gl_option(setup, "list.0", 0),
        gl_option(setup, "list.1", 0),
        strcmp(gl_find_option(setup, "table.word")->text, "\303\251") == 0,
        channel->unit[0],
    };
    memcpy(of_setup, numbers, sizeof of_setup);
    declaration->output_count = 3;
    declaration->diagnostics = diagnostics;
    declaration->diagnostic_count = sizeof diagnostics / sizeof *diagnostics;
    declaration->detects = false;
    return NULL;
}

void gl_step(const gl_frame *frame, gl_estimate *estimate) {
    gl_real of_frame[] = {
        frame->sequence, frame->time, frame->time_ns, frame->dt, frame->ages[1], frame->event_count,
    };
    memcpy(estimate->diagnostics, of_setup, sizeof of_setup);
    memcpy(estimate->diagnostics + 10, of_frame, sizeof of_frame);
    if (frame->event_count == 0) {
        estimate->status = GL_NOT_CONVERGED;
        estimate->message = "d\303\251but";
        estimate->suspects[0] = estimate->alarm = estimate->model_alarm = true;
        return;
    }
    gl_event last = frame->events[frame->event_count - 1];
    gl_real of_event[] = {
        last.channel, last.sequence, last.age, last.received_age, last.value, last.delta,
    };
    memcpy(estimate->diagnostics + 16, of_event, sizeof of_event);
    memcpy(estimate->values, frame->values, 3 * sizeof(gl_real));
    memcpy(estimate->sigmas, frame->sigmas, 3 * sizeof(gl_real));
    estimate->suspects[3] = true;
    estimate->wrong_branches[2] = true;
    estimate->wrong_parameters[parameter] = true;
    estimate->topology_alarm = true;
}
