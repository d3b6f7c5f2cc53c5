/* An extended Kalman filter (EKF) for the state of charge (SOC) of each battery.
 *
 * This is gridloop's `battery-ekf`. A battery is a voltage source with a resistance and two RC
 * branches. With the current i in A, positive for discharge, and the voltages in V:
 *
 *     dSOC/dt = -eta i / (3600 capacity_ah)
 *     dvj/dt  = (rj i - vj) / (rj cj), for j = 1 and 2
 *     v       = OCV(SOC) - v1 - v2 - r0 i
 *
 * OCV is the open-circuit voltage. eta is charge_efficiency while the battery charges, and 1
 * otherwise. The filter integrates the measured current, and corrects the result with the voltage.
 *
 * Three things make it safe in single precision:
 * - The states are compensated sums. 50 mA for a second change the SOC of an 800 Ah battery by
 *   2e-8, which a plain float near 0.7 would not notice.
 * - The polynomial of the OCV is evaluated with compensation too, since its terms nearly cancel.
 * - The covariance is kept as its triangular root U, with P = U'U, and is changed only by
 *   rotations. So no rounding can make a variance negative.
 * Do not build this file with -ffast-math, which removes the compensation.
 *
 * Options: process_noise, rc_noise, soc_sigma and voltage_sigma_scale, as for `battery-ekf`.
 *
 * SPDX-License-Identifier: BSD-3-Clause
 */
#include "gridloop.h"

#ifndef MAX_BATTERIES
#define MAX_BATTERIES 8
#endif
#ifndef MAX_METERS /* the channels that read a battery's v or i */
#define MAX_METERS (4 * MAX_BATTERIES)
#endif

#define REAL(number) ((gl_real)(number)) /* keeps doubles out of a single-precision build */

/* Each battery's outputs are its three states and its measured current. */
enum { SOC, V1, V2, STATES, CURRENT = STATES, OUTPUTS };
static const char *const OUTPUT_FIELDS[OUTPUTS] = {"soc", "v1", "v2", "i"};

/* Sigmas of the states that keep the covariance invertible if the start and the model are exact. */
static const gl_real LEAST_NOISE[STATES] = {REAL(1e-9), REAL(1e-6), REAL(1e-6)};

/* A rounded sum, and what the rounding has dropped from it. */
typedef struct {
    gl_real value;
    gl_real dropped;
} Sum;

/* A measured value and the variance of its error. The value is NAN if nothing was measured. */
typedef struct {
    gl_real value;
    gl_real variance;
} Reading;

/* A channel that reads a battery's voltage or current. */
typedef struct {
    int64_t used_ns; /* when the last sample that it has given was taken */
    gl_real weight;  /* 1 / sigma^2 */
    int channel;
} Meter;

/* All meters of one signal. */
typedef struct {
    Meter *first;
    int count;
} Meters;

/* A list among the model's parameters. It stays in the setup, so it takes no RAM. */
typedef struct {
    const gl_value *entries;
    int count;
} List;

typedef struct {
    const char *name; /* within a longer text, so it does not end with a zero */
    size_t name_length;

    gl_real capacity; /* in As */
    gl_real charge_efficiency;
    gl_real r0;                    /* in ohms */
    gl_real resistance[STATES];    /* of the branches V1 and V2, in ohms */
    gl_real time_constant[STATES]; /* of the same, in s */
    gl_real process_noise;         /* the sigma of the SOC's random change in one second */
    List polynomial;               /* OCV's coefficients of 1, SOC, SOC^2 and so on, */
    List socs, volts;              /* or else its table */
    Meters ammeters, voltmeters;

    Sum x[STATES];
    gl_real U[STATES][STATES];
    Reading current; /* the last that was measured */
} Battery;

static gl_real rc_noise;            /* the sigma of a further change of v1 and v2 in 1 s, in V */
static gl_real voltage_sigma_scale; /* a factor on the stated sigma of v */
static Battery batteries[MAX_BATTERIES];
static int battery_count;
static Meter meters[MAX_METERS];
static int meter_count;
static const char *output_names[MAX_BATTERIES * OUTPUTS];

/* ---- Arithmetic ---- */

static gl_real squared(gl_real number) { return number * number; }

/* Returns a + b, and exactly what its rounding has dropped. */
static Sum exact_sum(gl_real a, gl_real b) {
    gl_real rounded = a + b;
    gl_real from_b = rounded - a;
    Sum sum = {rounded, (a - (rounded - from_b)) + (b - from_b)};
    return sum;
}

/* Compensated summation: what was dropped from one amount is added to the next. */
static void add(Sum *sum, gl_real amount) { *sum = exact_sum(sum->value, amount + sum->dropped); }

/* Returns 1 - exp(-y), with all its digits also for a small y. Not every library has expm1. */
static gl_real rise(gl_real y) {
    gl_real t = GL_MATH(tanh)(y / 2);
    return 2 * t / (1 + t);
}

/* Applies the Givens rotation that turns (*pivot, entry) into (its length, 0) to two rows. */
static void rotate(gl_real *pivot, gl_real entry, gl_real *upper, gl_real *lower, int count) {
    if (entry == 0) return;
    gl_real length = GL_MATH(hypot)(*pivot, entry);
    gl_real cosine = *pivot / length;
    gl_real sine = entry / length;
    *pivot = length;
    for (int k = 0; k < count; k++) {
        gl_real before = upper[k];
        upper[k] = cosine * before + sine * lower[k];
        lower[k] = cosine * lower[k] - sine * before;
    }
}

/* Adds g g' to the covariance U'U, by rotating the row g into U. This overwrites g. */
static void add_noise(gl_real U[STATES][STATES], gl_real g[STATES]) {
    for (int j = 0; j < STATES; j++) {
        rotate(&U[j][j], g[j], &U[j][j + 1], &g[j + 1], STATES - j - 1);
    }
}

/* ---- The open-circuit voltage, in V, with its slope by the SOC ---- */

/* Horner's scheme, with its derivative. Terms of 47 kV may add up to 450 V, which would cost a
 * float several mV. So a second scheme sums what each rounding drops, also from the coefficients.
 *
 * Beyond 0 and 1 the curve continues as a straight line, since a polynomial would diverge. */
static gl_real ocv_by_polynomial(List coefficients, gl_real soc, gl_real *slope) {
    gl_real inside = soc < 0 ? 0 : soc > 1 ? 1 : soc;
    gl_real voltage = 0;
    gl_real dropped = 0;
    *slope = 0;
    for (int k = coefficients.count - 1; k >= 0; k--) {
        const gl_value *coefficient = &coefficients.entries[k];
        *slope = *slope * inside + (voltage + dropped);
        gl_real product = voltage * inside;
        gl_real from_product = GL_MATH(fma)(voltage, inside, -product);
        Sum sum = exact_sum(product, coefficient->number);
        voltage = sum.value;
        dropped = dropped * inside + (from_product + sum.dropped + coefficient->remainder);
    }
    return voltage + (dropped + *slope * (soc - inside));
}

/* The first and the last segment continue beyond the table. */
static gl_real ocv_by_table(List socs, List volts, gl_real soc, gl_real *slope) {
    int k = 0;
    while (k < socs.count - 2 && socs.entries[k + 1].number < soc) k++;
    const gl_value *x = &socs.entries[k];
    const gl_value *y = &volts.entries[k];
    *slope = (y[1].number - y[0].number) / (x[1].number - x[0].number);
    return y[0].number + *slope * (soc - x[0].number);
}

/* ---- The filter ---- */

/* Advances the state by dt seconds. This is exact for a constant current:
 *
 *     x <- F x + b i        F = diag(1, a1, a2), with aj = exp(-dt / (rj cj))
 *     P <- F P F' + Q       b = (-eta dt / capacity, r1 (1 - a1), r2 (1 - a2))
 *
 *     Q = var(i) b b' + dt process_noise^2 diag(1, v1^2, v2^2) + dt rc_noise^2 diag(0, 1, 1) */
static void predict(Battery *battery, gl_real dt) {
    gl_real current = battery->current.value;
    gl_real efficiency = current < 0 ? battery->charge_efficiency : 1;
    gl_real b[STATES];
    gl_real drift[STATES]; /* each state's own random change, as a variance per second */

    b[SOC] = -efficiency * dt / battery->capacity;
    add(&battery->x[SOC], b[SOC] * current);
    drift[SOC] = squared(battery->process_noise);
    for (int j = V1; j <= V2; j++) {
        Sum *voltage = &battery->x[j];
        gl_real share = rise(dt / battery->time_constant[j]); /* 1 - aj */
        b[j] = battery->resistance[j] * share;
        add(voltage, share * (battery->resistance[j] * current - voltage->value));
        drift[j] = squared(battery->process_noise * voltage->value) + squared(rc_noise);
        for (int k = 0; k <= j; k++) battery->U[k][j] -= share * battery->U[k][j]; /* U F */
    }

    gl_real current_sigma = GL_MATH(sqrt)(battery->current.variance);
    for (int j = 0; j < STATES; j++) b[j] *= current_sigma;
    add_noise(battery->U, b);
    for (int j = 0; j < STATES; j++) {
        gl_real own[STATES] = {0, 0, 0};
        own[j] = GL_MATH(sqrt)(drift[j] * dt + squared(LEAST_NOISE[j]));
        add_noise(battery->U, own);
    }
}

/* Corrects the state with the terminal voltage. Its gradient is h = (dOCV/dSOC, -1, -1), and its
 * variance is R = voltage_sigma_scale^2 var(v) + r0^2 var(i). Rotations turn the left array into
 * the right one, where s = h P h' + R is the variance of the innovation:
 *
 *     [ sqrt(R)  0 ]        [ sqrt(s)  k'    ]
 *     [ U h'     U ]        [ 0        new U ]        x <- x + k innovation / sqrt(s) */
static void correct(Battery *battery, Reading voltage) {
    Sum *x = battery->x;
    gl_real h[STATES] = {0, -1, -1};
    gl_real ocv = battery->polynomial.count
                      ? ocv_by_polynomial(battery->polynomial, x[SOC].value, &h[SOC])
                      : ocv_by_table(battery->socs, battery->volts, x[SOC].value, &h[SOC]);
    gl_real drop = x[V1].value + x[V2].value + battery->r0 * battery->current.value;
    gl_real innovation = (voltage.value - ocv) + drop; /* the two large terms cancel first */

    gl_real sigma = GL_MATH(sqrt)(squared(voltage_sigma_scale) * voltage.variance +
                                  squared(battery->r0) * battery->current.variance);
    gl_real k[STATES] = {0, 0, 0};
    for (int j = STATES - 1; j >= 0; j--) { /* from the last row, so that U stays triangular */
        gl_real *row = battery->U[j];
        gl_real entry = row[SOC] * h[SOC] + row[V1] * h[V1] + row[V2] * h[V2];
        rotate(&sigma, entry, k, row, STATES);
    }
    for (int j = 0; j < STATES; j++) add(&x[j], k[j] * innovation / sigma);
}

/* ---- The readings ---- */

/* Returns whether the meter's sample is later than the last that it has given, and notes it. */
static bool take_sample(Meter *meter, const gl_frame *frame) {
    gl_real age_ns = frame->ages[meter->channel] * REAL(1e9);
    int64_t sampled_ns = frame->time_ns - (int64_t)age_ns;
    int64_t rounding_ns = 100 + (int64_t)(age_ns * REAL(1e-6)); /* a float has seven digits */
    if (sampled_ns - rounding_ns <= meter->used_ns) return false;
    meter->used_ns = sampled_ns;
    return true;
}

/* Combines the meters of a signal: value = sum(w z) / sum(w), and variance = 1 / sum(w). */
static Reading combine(Meters own, const gl_frame *frame, bool only_new) {
    gl_real weighted_sum = 0;
    gl_real total_weight = 0;
    for (Meter *meter = own.first; meter < own.first + own.count; meter++) {
        gl_real value = frame->values[meter->channel];
        if (!isfinite(value) || (only_new && !take_sample(meter, frame))) continue;
        weighted_sum += meter->weight * value;
        total_weight += meter->weight;
    }
    Reading reading = {REAL(NAN), REAL(NAN)};
    if (total_weight > 0) {
        reading.value = weighted_sum / total_weight;
        reading.variance = 1 / total_weight;
    }
    return reading;
}

/* ---- Setting up ---- */

/* Returns what follows the prefix in the text, or NULL if it is not there or the text is NULL. */
static const char *after(const char *text, const char *prefix) {
    return text && strncmp(text, prefix, strlen(prefix)) == 0 ? text + strlen(prefix) : NULL;
}

/* Returns FIELD if the path is GROUP.NAME.FIELD with this battery's name, and otherwise "". */
static const char *field_of(const char *path, const char *group, const Battery *battery) {
    const char *name = after(after(path, group), ".");
    if (!name || strncmp(name, battery->name, battery->name_length) != 0) return "";
    return name[battery->name_length] == '.' ? name + battery->name_length + 1 : "";
}

static const char *problem; /* why gl_init refuses, or NULL */

/* Notes the first thing that is missing, such as bess.NAME.v. */
static void lacks(const char *group, const Battery *battery, const char *field, const char *hint) {
    static char text[160];
    if (problem) return;
    strcpy(text, "this estimator needs ");
    strcat(strcat(text, group), ".");
    strncat(text, battery->name, battery->name_length < 64 ? battery->name_length : 64);
    strcat(strcat(text, "."), field);
    problem = strcat(text, hint);
}

static gl_real parameter(const gl_setup *setup, const Battery *battery, const char *field) {
    for (int i = 0; i < setup->parameter_count; i++) {
        const gl_value *value = &setup->parameters[i];
        if (strcmp(field_of(value->name, "batteries", battery), field) == 0) return value->number;
    }
    lacks("batteries", battery, field, " among the model's parameters");
    return REAL(NAN);
}

/* Returns the parameters FIELD.0, FIELD.1 and so on, which follow each other in the setup. */
static List parameter_list(const gl_setup *setup, const Battery *battery, const char *field) {
    List list = {NULL, 0};
    for (int i = 0; i < setup->parameter_count; i++) {
        const gl_value *value = &setup->parameters[i];
        const char *index = after(after(field_of(value->name, "batteries", battery), field), ".");
        if (!index || *index < '0' || *index > '9') continue;
        if (list.count++ == 0) list.entries = value;
    }
    return list;
}

static const char *output_name(const gl_setup *setup, const Battery *battery, const char *field) {
    for (int i = 0; i < setup->model_output_count; i++) {
        const char *name = setup->model_outputs[i];
        if (strcmp(field_of(name, "bess", battery), field) == 0) return name;
    }
    lacks("bess", battery, field, " among the model's outputs");
    return NULL;
}

static Meters find_meters(const gl_setup *setup, const Battery *battery, const char *field) {
    Meters own = {&meters[meter_count], 0};
    for (int i = 0; i < setup->channel_count; i++) {
        if (strcmp(field_of(setup->channels[i].signal, "bess", battery), field) != 0) continue;
        if (meter_count == MAX_METERS) {
            problem = "too many channels of voltage and current: raise -DMAX_METERS";
            break;
        }
        Meter *meter = &meters[meter_count++];
        meter->channel = i;
        meter->weight = 1 / squared(GL_MATH(fmax)(setup->channels[i].sigma, REAL(1e-6)));
        meter->used_ns = -((int64_t)1 << 62); /* long ago */
        own.count++;
    }
    if (own.count == 0) lacks("bess", battery, field, ", which none of its sensors reads");
    return own;
}

/* Returns the option with this name, or else the battery's own parameter. */
static gl_real tunable(const gl_setup *setup, const Battery *battery, const char *name) {
    gl_real number = gl_option(setup, name, parameter(setup, battery, name));
    if (!problem && !(number >= 0 && number <= 1)) {
        problem = "process_noise and soc_sigma should be from 0 to 1";
    }
    return number;
}

static void set_up(Battery *battery, const gl_setup *setup) {
    battery->capacity = 3600 * parameter(setup, battery, "capacity_ah");
    battery->charge_efficiency = parameter(setup, battery, "charge_efficiency");
    battery->r0 = parameter(setup, battery, "r0");
    battery->resistance[V1] = parameter(setup, battery, "r1");
    battery->resistance[V2] = parameter(setup, battery, "r2");
    battery->time_constant[V1] = battery->resistance[V1] * parameter(setup, battery, "c1");
    battery->time_constant[V2] = battery->resistance[V2] * parameter(setup, battery, "c2");
    battery->process_noise = tunable(setup, battery, "process_noise");
    battery->polynomial = parameter_list(setup, battery, "ocv");
    battery->socs = parameter_list(setup, battery, "ocv.soc");
    battery->volts = parameter_list(setup, battery, "ocv.volts");
    bool has_table = battery->socs.count >= 2 && battery->volts.count == battery->socs.count;
    if (!has_table && battery->polynomial.count == 0) {
        lacks("batteries", battery, "ocv", " among the model's parameters");
    }
    battery->ammeters = find_meters(setup, battery, "i");
    battery->voltmeters = find_meters(setup, battery, "v");

    /* It starts at rest. Until the current is measured, it is zero, give or take the rating. */
    battery->x[SOC].value = parameter(setup, battery, "soc");
    for (int j = 0; j < STATES; j++) battery->U[j][j] = LEAST_NOISE[j];
    battery->U[SOC][SOC] = GL_MATH(hypot)(LEAST_NOISE[SOC], tunable(setup, battery, "soc_sigma"));
    battery->current.variance = squared(parameter(setup, battery, "rated_current"));
}

const char *gl_init(const gl_setup *setup, gl_declaration *declaration) {
    rc_noise = gl_option(setup, "rc_noise", 0);
    voltage_sigma_scale = gl_option(setup, "voltage_sigma_scale", 1);
    if (!(rc_noise >= 0)) return "rc_noise should not be negative";
    if (!(voltage_sigma_scale > 0)) return "voltage_sigma_scale should be above 0";

    memset(batteries, 0, sizeof batteries);
    battery_count = 0;
    meter_count = 0;
    problem = NULL;
    /* The model has a battery for each of its outputs bess.NAME.soc. */
    for (int i = 0; i < setup->model_output_count; i++) {
        const char *name = after(setup->model_outputs[i], "bess.");
        const char *last_dot = name ? strrchr(name, '.') : NULL;
        if (!last_dot || strcmp(last_dot, ".soc") != 0) continue;
        if (battery_count == MAX_BATTERIES) return "too many batteries: raise -DMAX_BATTERIES";
        Battery *battery = &batteries[battery_count];
        battery->name = name;
        battery->name_length = (size_t)(last_dot - name);
        set_up(battery, setup);
        for (int j = 0; j < OUTPUTS; j++) {
            const char *output = output_name(setup, battery, OUTPUT_FIELDS[j]);
            output_names[battery_count * OUTPUTS + j] = output;
        }
        battery_count++;
    }
    if (battery_count == 0) return "this estimator needs a plant with a battery";

    declaration->outputs = output_names;
    declaration->output_count = battery_count * OUTPUTS;
    declaration->detects = false;
    return problem;
}

/* ---- One frame ---- */

static void report(const Battery *battery, gl_real values[OUTPUTS], gl_real sigmas[OUTPUTS]) {
    for (int j = 0; j < STATES; j++) {
        gl_real variance = 0; /* P[j][j], the sum of squares of a column of U */
        for (int k = 0; k <= j; k++) variance += squared(battery->U[k][j]);
        values[j] = battery->x[j].value;
        sigmas[j] = GL_MATH(sqrt)(variance);
    }
    values[CURRENT] = battery->current.value;
    sigmas[CURRENT] = GL_MATH(sqrt)(battery->current.variance);
}

void gl_step(const gl_frame *frame, gl_estimate *estimate) {
    for (int n = 0; n < battery_count; n++) {
        Battery *battery = &batteries[n];
        predict(battery, frame->dt);

        /* A sample that later frames repeat is the best guess for the current. For the voltage it
         * counts once, since the filter would take each repetition as new information. */
        Reading current = combine(battery->ammeters, frame, false);
        Reading voltage = combine(battery->voltmeters, frame, true);
        if (isnan(current.value)) {
            estimate->status = GL_UNOBSERVABLE;
            estimate->message = "a battery's current is not measured in this frame";
            continue;
        }
        battery->current = current;
        if (!isnan(voltage.value)) correct(battery, voltage);
        report(battery, &estimate->values[n * OUTPUTS], &estimate->sigmas[n * OUTPUTS]);
    }
}
