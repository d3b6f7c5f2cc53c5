/* An estimator whose answers show all that it was given, for tests of the wire.
 *
 * Its outputs are the channels. The value of the first channel may be one of the commands below.
 */
#define _POSIX_C_SOURCE 200809L

#include <stdio.h>
#include <time.h>

#include "gridloop.h"

enum { PRINT = 1001, SLEEP = 1002, HANG = 1003, FAIL = 1004, ACCUSE = 1005 };

static const char *const diagnostics[] = {"steps", "sequence", "time", "dt", "ages", "events"};
static const char *outputs[512];
static const gl_setup *setup;
static gl_real gain;
static int steps;

static void sleep_for(long milliseconds) {
    struct timespec duration = {milliseconds / 1000, milliseconds % 1000 * 1000000};
    fflush(stdout);
    nanosleep(&duration, NULL);
}

const char *gl_init(const gl_setup *given, gl_declaration *declaration) {
    setup = given;
    steps = 0;
    gain = gl_option(setup, "gain", 1);
    if (gain < 0) return "the gain is negative";
    for (int i = 0; i < setup->channel_count; i++) outputs[i] = setup->channels[i].name;
    declaration->outputs = outputs;
    declaration->output_count = setup->channel_count;
    declaration->diagnostics = diagnostics;
    declaration->diagnostic_count = 6;
    return NULL;
}

static void obey(gl_real command, gl_estimate *estimate) {
    if (command == PRINT) printf("step %d, 20 \302\260C", steps);
    if (command == SLEEP) sleep_for(400);
    if (command == HANG) {
        printf("stuck");
        sleep_for(100000);
    }
    if (command == FAIL) {
        estimate->status = GL_NOT_CONVERGED;
        estimate->message = "no luck";
    }
    if (command == ACCUSE) {
        estimate->suspects[setup->channel_count - 1] = true;
        estimate->wrong_branches[1] = true;
        estimate->wrong_parameters[0] = true;
        estimate->alarm = estimate->model_alarm = true;
    }
}

void gl_step(const gl_frame *frame, gl_estimate *estimate) {
    gl_real ages = 0, events = 0;
    for (int i = 0; i < setup->channel_count; i++) {
        estimate->values[i] = gain * frame->values[i];
        estimate->sigmas[i] = frame->sigmas[i];
        ages += (gl_real)(i + 1) * (isnan(frame->ages[i]) ? 100 : frame->ages[i]);
    }
    for (int i = 0; i < frame->event_count; i++) {
        const gl_event *event = &frame->events[i];
        gl_real sum = (gl_real)event->channel + 2 * (gl_real)event->sequence + 3 * event->age;
        sum += 5 * event->received_age + 7 * event->value + 11 * event->delta;
        events += (gl_real)(i + 1) * sum;
    }
    estimate->diagnostics[0] = (gl_real)++steps;
    estimate->diagnostics[1] = (gl_real)frame->sequence;
    estimate->diagnostics[2] = frame->time;
    estimate->diagnostics[3] = frame->dt;
    estimate->diagnostics[4] = ages;
    if (frame->event_count) estimate->diagnostics[5] = events;
    obey(frame->values[0], estimate);
}
