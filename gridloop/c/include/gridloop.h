/* The interface between gridloop and an estimator or a controller in C99 or C++.
 *
 * An estimator defines gl_init and gl_step, and a controller gl_control_init and gl_control_step.
 * They keep their state in static variables. Each estimator has a process or a chip of its own, on
 * which its controller runs too. Nothing here needs a heap or an operating system.
 *
 * Within one version, a struct only gains members at its end, those that stand in arrays do not
 * change, and gridloop allocates all structs. So a library that was built with an earlier copy of
 * this file keeps working. Each role has entry points of its own.
 *
 * SPDX-License-Identifier: BSD-3-Clause
 */
#ifndef GRIDLOOP_H
#define GRIDLOOP_H

#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "-ffast-math and -Ofast remove the tests for missing values: add -fno-finite-math-only"
#endif

#ifdef __cplusplus
extern "C" {
#endif

#define GRIDLOOP_VERSION 1

/* gl_real is float if GRIDLOOP_SINGLE is defined, and otherwise double. GL_MATH(sqrt) names the
 * function of <math.h> for it. The entry points' symbols carry the version and the precision, so
 * that parts which disagree on these cannot be linked. */
#ifdef GRIDLOOP_SINGLE
typedef float gl_real;
#define GL_MATH(function) function##f
#define gl_init gl_init_v1_single
#define gl_step gl_step_v1_single
#define gl_control_init gl_control_init_v1_single
#define gl_control_step gl_control_step_v1_single
#else
typedef double gl_real;
#define GL_MATH(function) function
#define gl_init gl_init_v1_double
#define gl_step gl_step_v1_double
#define gl_control_init gl_control_init_v1_double
#define gl_control_step gl_control_step_v1_double
#endif

/* ---- What the estimator is told once ---- */

/* One sensor's reading of one signal. */
typedef struct {
    const char *name;     /* the signal's name, or SENSOR:SIGNAL if several sensors read it */
    const char *signal;   /* such as "bus.4032.vm" */
    const char *unit;     /* of its values and sigmas */
    gl_real sigma;        /* the stated standard deviation of its noise */
    gl_real ratio_sigma;  /* that of its lasting relative error */
    gl_real phase_sigma;  /* that of the lasting error in its phasor's angle, in rad */
    gl_real offset_sigma; /* that of its lasting offset */
} gl_channel;

/* A parameter of the model, or an option from the scenario. */
typedef struct {
    const char *name;  /* a dotted path; the entries of a list are "ocv.0", "ocv.1" and so on */
    const char *text;  /* NULL unless it is text */
    gl_real number;    /* NAN if it is text; true is 1, and false is 0 */
    gl_real tolerance; /* a parameter's relative standard deviation, or 0 if none is stated */
    gl_real remainder; /* what rounding to a float has taken from the number; 0 in double */
} gl_value;

/* It stays valid, with all that it points to, for as long as the estimator runs. */
typedef struct {
    gl_real period; /* the usual time between frames, in s */
    const gl_channel *channels;
    int channel_count;
    const gl_value *parameters;
    int parameter_count;
    const gl_value *options;
    int option_count;
    bool *option_was_read; /* gl_find_option sets these; an option that is not read is an error */
    const char *const *model_outputs; /* the signals that follow from the model's states */
    int model_output_count;
    const char *const *branches; /* those that have a breaker */
    int branch_count;
} gl_setup;

/* What gl_init says of the estimator. All that it points to must stay valid. */
typedef struct {
    const char *const *outputs; /* the signals or channels that it gives; preset to the model's */
    int output_count;
    const char *const *diagnostics; /* the names of further numbers to record; preset to none */
    int diagnostic_count;
    bool detects; /* whether it tests for bad data or a wrong model; preset to true */
} gl_declaration;

/* ---- What it gets and gives in each step ---- */

/* A message of an event-driven sensor. An age is the frame's time minus an instant, in s. */
typedef struct {
    int channel;
    uint32_t sequence;    /* each node counts its events from 1, so a gap shows a loss */
    gl_real age;          /* of its sample */
    gl_real received_age; /* of its arrival at the gateway, which may be after the frame's time */
    gl_real value;
    gl_real delta; /* the node is silent while its reading stays closer than this to the value */
} gl_event;

/* The arrays have an entry for each channel, and are valid during this step only. Differences of
 * times are given as such, since a float cannot resolve a millisecond after some hours. */
typedef struct {
    uint32_t sequence;     /* counted from 1; a gap shows that frames were skipped or lost */
    int64_t time_ns;       /* the instant to estimate, in ns */
    gl_real time;          /* the same in s */
    gl_real dt;            /* the time since the last frame that it was given, or 0 in the first */
    const gl_real *values; /* NAN where nothing arrived */
    const gl_real *ages;   /* a value was sampled at time - age; NAN where nothing arrived */
    const gl_real *sigmas; /* the channels' own, unless they depend on the reading */
    const gl_event *events; /* those since the last frame, in the order of their arrival */
    int event_count;
} gl_frame;

enum { GL_OK = 0, GL_UNOBSERVABLE = 1, GL_NOT_CONVERGED = 2 };

/* Before each step, the numbers are set to NAN, the flags to false and the status to GL_OK. */
typedef struct {
    gl_real *values;        /* one for each output */
    gl_real *sigmas;        /* the standard deviation of each value; optional */
    gl_real *diagnostics;   /* one for each declared name; NAN is not recorded */
    bool *suspects;         /* for each channel: whether it is bad, which raises the alarm */
    bool *wrong_branches;   /* for each branch: whether its reported status is wrong */
    bool *wrong_parameters; /* for each parameter: whether it is far outside its tolerance */
    bool alarm;             /* bad data, even if no channel can be named */
    bool topology_alarm;    /* a wrong status, even if no branch can be named */
    bool model_alarm;       /* the data contradict the model, even if no parameter can be named */
    int status;             /* with any but GL_OK, the values are ignored */
    const char *message;    /* why the step failed, or NULL; it must outlast the call */
} gl_estimate;

/* ---- What the estimator defines ---- */

#if defined(_WIN32)
#define GL_EXPORT __declspec(dllexport)
#elif defined(__linux__) || defined(__APPLE__)
#define GL_EXPORT __attribute__((visibility("default")))
#else
#define GL_EXPORT
#endif

/* Prepares for a run. Returns NULL, or a text that says why the estimator cannot run. A chip calls
 * it again for each run, so it must set all of the estimator's state. */
GL_EXPORT const char *gl_init(const gl_setup *setup, gl_declaration *declaration);

/* Estimates the outputs at the frame's time. Frames come in the order of their times. */
GL_EXPORT void gl_step(const gl_frame *frame, gl_estimate *estimate);

/* ---- What a controller is told, gets, gives and defines ---- */

/* An input of the plant that a controller may set. Its numbers are in its unit. */
typedef struct {
    const char *name; /* such as "pv.18.q_mvar" */
    const char *unit;
    gl_real low;     /* a lower value is clipped to this one; it may be -INFINITY */
    gl_real high;    /* a higher value is clipped to this one; it may be INFINITY */
    gl_real ramp;    /* how fast the plant follows it at most, per second; it may be INFINITY */
    gl_real initial; /* its value on the plant's schedule at the start */
    gl_real base;    /* the value of 1 pu */
} gl_set_point;

/* It stays valid, with all that it points to, for as long as the controller runs. */
typedef struct {
    const gl_set_point *set_points;
    int set_point_count;
} gl_plant;

/* What gl_control_init says of the controller. All that it points to must stay valid. */
typedef struct {
    const char *const *inputs; /* the estimator's outputs that it needs; preset to none */
    int input_count;
    const char *const *outputs; /* the set-points that it sets; preset to none */
    int output_count;
} gl_control_declaration;

/* Use dt in place of differences of time, which a float cannot resolve after some hours. */
typedef struct {
    int64_t time_ns;       /* the instant of the estimates, in ns */
    gl_real time;          /* the same in s */
    gl_real dt;            /* the time since the controller's last step, or 0 in the first */
    const gl_real *values; /* an estimate for each input, never NAN; valid during this step only */
} gl_control_frame;

/* Before each step, the values are set to NAN, idle to false and failure to NULL. */
typedef struct {
    gl_real *values;     /* one for each output; the plant refuses one that stays NAN */
    bool idle;           /* set this to send nothing for this frame */
    const char *failure; /* why the step failed, and so sends nothing; it must outlast the call */
} gl_command;

/* Prepares for a run, after the estimator's gl_init. The setup has the controller's own options.
 * Returns NULL, or a text that says why it cannot run. It must set all of the controller's state. */
GL_EXPORT const char *gl_control_init(
    const gl_setup *setup, const gl_plant *plant, gl_control_declaration *declaration);

/* Gives the set-points for a frame. It is not called if an input has no estimate. */
GL_EXPORT void gl_control_step(const gl_control_frame *frame, gl_command *command);

/* ---- Finding things by name. These search a list, so call them before the first step. ---- */

/* Returns the index of the value with this name, or -1. */
static inline int gl_index(const gl_value *values, int count, const char *name) {
    for (int i = 0; i < count; i++) {
        if (strcmp(values[i].name, name) == 0) return i;
    }
    return -1;
}

/* Returns the index of the first channel that reads this signal, or -1. */
static inline int gl_find_channel(const gl_setup *setup, const char *signal) {
    for (int i = 0; i < setup->channel_count; i++) {
        if (strcmp(setup->channels[i].signal, signal) == 0) return i;
    }
    return -1;
}

/* Returns the set-point with this name, or NULL. */
static inline const gl_set_point *gl_find_set_point(const gl_plant *plant, const char *name) {
    for (int i = 0; i < plant->set_point_count; i++) {
        if (strcmp(plant->set_points[i].name, name) == 0) return &plant->set_points[i];
    }
    return NULL;
}

/* Returns the parameter with this path, or NULL. */
static inline const gl_value *gl_find_parameter(const gl_setup *setup, const char *name) {
    int i = gl_index(setup->parameters, setup->parameter_count, name);
    return i < 0 ? NULL : &setup->parameters[i];
}

/* Returns a parameter's number, or NAN if the model has no such number. */
static inline gl_real gl_parameter(const gl_setup *setup, const char *name) {
    const gl_value *found = gl_find_parameter(setup, name);
    return found ? found->number : (gl_real)NAN;
}

/* Returns the option with this name, or NULL if the scenario does not set it. */
static inline const gl_value *gl_find_option(const gl_setup *setup, const char *name) {
    int i = gl_index(setup->options, setup->option_count, name);
    if (i < 0) return NULL;
    setup->option_was_read[i] = true;
    return &setup->options[i];
}

/* Returns an option's number, or the fallback. Text in its place is not read, and so an error. */
static inline gl_real gl_option(const gl_setup *setup, const char *name, gl_real fallback) {
    int i = gl_index(setup->options, setup->option_count, name);
    if (i < 0 || setup->options[i].text) return fallback;
    setup->option_was_read[i] = true;
    return setup->options[i].number;
}

#ifdef __cplusplus
}
#endif

#endif
