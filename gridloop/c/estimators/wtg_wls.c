/* Weighted least squares (WLS) for the wind turbine, with a chi-square test for bad data.
 *
 * This is gridloop's `wtg-wls` with correction = 0. For the readings z of one frame, with the
 * standard deviations sigma, it finds the state x = (v, w, U, I) that minimises
 *
 *     J(x) = sum of r^2, with the weighted residuals r = (z - h(x)) / sigma
 *
 * by Gauss-Newton steps, from the last frame's solution. Each step is solved by QR factorisation.
 * Givens rotations take in one reading at a time, so the Jacobian is never stored. If J fails the
 * test, the channel with the largest |r| is a suspect. All signals are in per unit.
 *
 * Options: alpha, tolerance, max_iterations, half_cost and sigma_factors, as for `wtg-wls`.
 *
 * SPDX-License-Identifier: BSD-3-Clause
 */
#include "gridloop.h"

/* An AVR copies every text to its RAM, of which an Arduino Uno has 2 kB. TEXT leaves a text in the
 * flash until it is needed, and then returns a copy that lasts until the next one. */
static char text_in_use[sizeof "nothing determines wind_speed, rotor_speed, u_rms, i_rms"];
#ifdef __AVR__
#include <avr/pgmspace.h>
#define TEXT(text) strcpy_P(text_in_use, PSTR(text))
#define USUAL_CHANNELS 16
#else
#define TEXT(text) strcpy(text_in_use, text)
#define USUAL_CHANNELS 128
#endif

#ifndef MAX_CHANNELS
#define MAX_CHANNELS USUAL_CHANNELS
#endif

#define REAL(number) ((gl_real)(number)) /* keeps doubles out of a single-precision build */

/* The states: wind speed v, rotor speed w, RMS voltage U and RMS current I. */
enum { WIND, SPEED, VOLTAGE, CURRENT, STATES };

/* The signals: the nine outputs, then the two phases in rad, which are taken as exact. */
enum { WIND_SPEED, PITCH, ROTOR_SPEED, P, Q, U_RMS, I_RMS, U_A, I_A, U_PHASE, I_PHASE, SIGNALS };
enum { OUTPUTS = U_PHASE };
static const char *const SIGNAL_NAMES[SIGNALS] = {
    "wind_speed", "pitch", "rotor_speed", "p", "q", "u_rms", "i_rms", "u_a", "i_a",
    "u_phase", "i_phase",
};
static const uint8_t SIGNAL_OF_STATE[STATES] = {WIND_SPEED, ROTOR_SPEED, U_RMS, I_RMS};

enum { ITERATIONS, COST, DIAGNOSTICS };
static const char *const DIAGNOSTIC_NAMES[DIAGNOSTICS] = {"iterations", "cost"};

typedef struct {
    gl_real weight; /* 1 / sigma */
    uint8_t signal; /* SIGNALS if it reads none of them */
    bool is_used;   /* whether this frame has its reading, and the phases that its equation needs */
} Channel;

/* The rows of [R | Q'r], where QR is the weighted Jacobian and R is upper triangular. */
typedef gl_real Triangle[STATES][STATES + 1];

static struct {
    gl_real alpha;       /* the false alarm probability of the test */
    gl_real tolerance;   /* a shorter step ends the iteration */
    gl_real cost_factor; /* the test is applied to this times J */
    int max_iterations;
} options;

static Channel channels[MAX_CHANNELS];
static int channel_count;
static gl_real solution[STATES]; /* of the last frame */
static bool has_solution;

/* ---- The model: eqs. (7) to (15) of the wind turbine paper ---- */

/* Returns a exp(-((ratio - b) / c)^2), and adds its derivative by the ratio to the slope. */
static gl_real bell(gl_real ratio, gl_real a, gl_real b, gl_real c, gl_real *slope) {
    gl_real distance = (ratio - b) / c;
    gl_real value = a * GL_MATH(exp)(-distance * distance);
    *slope -= 2 * value * distance / c;
    return value;
}

/* Returns the steady pitch and its gradient. By eq. (8), it is a sum of four bells over w / v. */
static gl_real steady_pitch(const gl_real x[STATES], gl_real gradient[STATES]) {
    gl_real wind = x[WIND] < REAL(1e-3) ? REAL(1e-3) : x[WIND]; /* keeps w / v finite */
    gl_real ratio = x[SPEED] / wind;
    gl_real slope = 0;
    gl_real pitch = bell(ratio, REAL(2.778), REAL(0.4469), REAL(0.3078), &slope);
    pitch += bell(ratio, REAL(0.8212), REAL(0.8423), REAL(0.2008), &slope);
    pitch += bell(ratio, REAL(0.4885), REAL(1.037), REAL(0.1354), &slope);
    pitch += bell(ratio, REAL(0.2784), REAL(1.169), REAL(0.08579), &slope);
    gradient[WIND] = -slope * ratio / wind;
    gradient[SPEED] = slope / wind;
    return pitch;
}

/* Returns h(x) for one output, and its gradient by x. It is NAN if it needs a phase that is.
 *
 *     p = U I cos(u_phase - i_phase)        u_a = sqrt(2) U sin(u_phase)
 *     q = U I sin(u_phase - i_phase)        i_a = sqrt(2) I sin(i_phase) */
static gl_real equation(int signal, const gl_real x[STATES], gl_real u_phase, gl_real i_phase,
                        gl_real gradient[STATES]) {
    const gl_real root_of_2 = REAL(1.4142135623730951);
    for (int j = 0; j < STATES; j++) gradient[j] = 0;
    switch (signal) {
    case PITCH:
        return steady_pitch(x, gradient);
    case P:
    case Q: {
        gl_real angle = u_phase - i_phase;
        gl_real share = signal == P ? GL_MATH(cos)(angle) : GL_MATH(sin)(angle);
        gradient[VOLTAGE] = x[CURRENT] * share;
        gradient[CURRENT] = x[VOLTAGE] * share;
        return x[VOLTAGE] * x[CURRENT] * share;
    }
    case U_A:
        gradient[VOLTAGE] = root_of_2 * GL_MATH(sin)(u_phase);
        return x[VOLTAGE] * gradient[VOLTAGE];
    case I_A:
        gradient[CURRENT] = root_of_2 * GL_MATH(sin)(i_phase);
        return x[CURRENT] * gradient[CURRENT];
    default: { /* a state itself */
        int j = 0;
        while (SIGNAL_OF_STATE[j] != signal) j++;
        gradient[j] = 1;
        return x[j];
    }
    }
}

/* ---- The readings ---- */

/* Returns a signal's newest reading, or NAN. */
static gl_real newest(const gl_frame *frame, int signal) {
    int found = -1;
    for (int m = 0; m < channel_count; m++) {
        if (channels[m].signal != signal || !isfinite(frame->values[m])) continue;
        if (found < 0 || frame->ages[m] < frame->ages[found]) found = m;
    }
    return found < 0 ? REAL(NAN) : frame->values[found];
}

/* Returns the reading of a signal that has this age, or NAN. */
static gl_real sampled_at(const gl_frame *frame, int signal, gl_real age) {
    for (int m = 0; m < channel_count; m++) {
        if (channels[m].signal != signal || !isfinite(frame->values[m])) continue;
        if (frame->ages[m] == age) return frame->values[m];
    }
    return REAL(NAN);
}

/* Fills in channel m's row of the linearised problem, without its weight: [dh/dx | z - h(x)]. */
static void linearise(const gl_frame *frame, int m, const gl_real x[STATES],
                      gl_real row[STATES + 1]) {
    /* A waveform's value only fits the phase that was sampled at the same instant. */
    gl_real u_phase = sampled_at(frame, U_PHASE, frame->ages[m]);
    gl_real i_phase = sampled_at(frame, I_PHASE, frame->ages[m]);
    row[STATES] = frame->values[m] - equation(channels[m].signal, x, u_phase, i_phase, row);
}

/* Starts from the last solution, or else from the readings of the states, or nominal values. */
static void start(const gl_frame *frame, gl_real x[STATES]) {
    static const gl_real nominal[STATES] = {REAL(14.0 / 12), REAL(1.2), 1, REAL(0.5)};
    for (int j = 0; j < STATES; j++) {
        x[j] = has_solution ? solution[j] : newest(frame, SIGNAL_OF_STATE[j]);
        if (isnan(x[j])) x[j] = nominal[j];
    }
}

/* ---- Least squares ---- */

/* Adds a row to the factorisation. Each Givens rotation makes one more of its entries zero. */
static void rotate_in(Triangle R, gl_real row[STATES + 1]) {
    for (int j = 0; j < STATES; j++) {
        if (row[j] == 0) continue;
        gl_real length = GL_MATH(hypot)(R[j][j], row[j]);
        gl_real cosine = R[j][j] / length;
        gl_real sine = row[j] / length;
        R[j][j] = length;
        for (int k = j + 1; k <= STATES; k++) {
            gl_real upper = R[j][k];
            R[j][k] = cosine * upper + sine * row[k];
            row[k] = cosine * row[k] - sine * upper;
        }
    }
}

/* Takes one Gauss-Newton step, by solving R step = Q'r. Returns its length, and leaves R. */
static gl_real improve(const gl_frame *frame, gl_real x[STATES], Triangle R) {
    memset(R, 0, sizeof(Triangle));
    for (int m = 0; m < channel_count; m++) {
        if (!channels[m].is_used) continue;
        gl_real row[STATES + 1];
        linearise(frame, m, x, row);
        for (int k = 0; k <= STATES; k++) row[k] *= channels[m].weight;
        rotate_in(R, row);
    }
    gl_real step[STATES];
    gl_real squares = 0;
    for (int j = STATES - 1; j >= 0; j--) {
        step[j] = R[j][STATES];
        for (int k = j + 1; k < STATES; k++) step[j] -= R[j][k] * step[k];
        step[j] /= R[j][j];
        x[j] += step[j];
        squares += step[j] * step[j];
    }
    return GL_MATH(sqrt)(squares);
}

/* Returns the sigma of an output with the gradient g. The state's covariance is (R'R)^-1, so this
 * is the length of the y that solves R'y = g. That y replaces g. */
static gl_real sigma_of(gl_real g[STATES], Triangle R) {
    gl_real variance = 0;
    for (int j = 0; j < STATES; j++) {
        for (int k = 0; k < j; k++) g[j] -= R[k][j] * g[k];
        g[j] /= R[j][j];
        variance += g[j] * g[j];
    }
    return GL_MATH(sqrt)(variance);
}

/* ---- Observability ---- */

/* Marks the channels that this frame can use, and factorises their Jacobian without weights, so
 * that no sigma can make a state look observable. Returns their number. */
static int choose_channels(const gl_frame *frame, const gl_real x[STATES], Triangle R) {
    int count = 0;
    memset(R, 0, sizeof(Triangle));
    for (int m = 0; m < channel_count; m++) {
        channels[m].is_used = false;
        if (channels[m].signal >= OUTPUTS) continue;
        gl_real row[STATES + 1];
        linearise(frame, m, x, row);
        if (!isfinite(row[STATES])) continue;
        channels[m].is_used = true;
        rotate_in(R, row);
        count++;
    }
    return count;
}

/* Returns NULL, or a text that names the states which the readings leave open.
 *
 * No equation links (v, w) with (U, I), so R consists of two blocks [[a, b], [0, d]]. The smaller
 * singular value of one is about |a d| / size. If that vanishes, the block's null vector is
 * (hypot(b, d), -a) / size, and a state that has a part in it is unobservable. */
static const char *unobservable_states(Triangle R) {
    const gl_real resolution = sizeof(gl_real) < 8 ? REAL(1e-6) : REAL(1e-8);
    gl_real columns[STATES]; /* their lengths */
    gl_real negligible = 0;
    for (int j = 0; j < STATES; j++) {
        columns[j] = j % 2 ? GL_MATH(hypot)(R[j - 1][j], R[j][j]) : R[j][j];
        negligible = GL_MATH(fmax)(negligible, resolution * columns[j]);
    }
    char *text = NULL;
    for (int j = 0; j < STATES; j++) {
        int other = j % 2 ? j - 1 : j + 1;
        gl_real size = GL_MATH(hypot)(columns[j], columns[other]);
        bool is_singular = R[j][j] * R[other][other] <= negligible * size;
        if (size <= negligible || (is_singular && columns[other] > REAL(1e-6) * size)) {
            text = text ? strcat(text, ", ") : TEXT("nothing determines ");
            strcat(text, SIGNAL_NAMES[SIGNAL_OF_STATE[j]]);
        }
    }
    return text;
}

/* ---- The test for bad data ---- */

/* Returns J(x), and the channel with the largest weighted residual. */
static gl_real cost_at(const gl_frame *frame, const gl_real x[STATES], int *worst) {
    gl_real cost = 0;
    gl_real largest = -1;
    for (int m = 0; m < channel_count; m++) {
        if (!channels[m].is_used) continue;
        gl_real row[STATES + 1];
        linearise(frame, m, x, row);
        gl_real residual = GL_MATH(fabs)(row[STATES] * channels[m].weight);
        cost += residual * residual;
        if (residual > largest) {
            largest = residual;
            *worst = m;
        }
    }
    return cost;
}

/* Returns erfc(z) for z >= 0. The AVR's library lacks it, so there it is the continued fraction
 *
 *     erfc(z) = exp(-z^2) / sqrt(pi) / (z + (1/2) / (z + (2/2) / (z + (3/2) / (z + ...)))) */
static gl_real complementary_error(gl_real z) {
#ifdef __AVR__
    gl_real fraction = z + 4; /* about the value of the terms beyond the 32nd */
    for (int k = 32; k > 0; k--) fraction = z + REAL(0.5) * k / fraction;
    return GL_MATH(exp)(-z * z) / REAL(1.7724538509055160) / fraction;
#else
    return GL_MATH(erfc)(z);
#endif
}

/* Returns the probability T(n) that a chi-square variable with n degrees of freedom exceeds the
 * cost. With y = cost / 2:
 *
 *     T(0) = 0        T(1) = erfc(sqrt(y))        T(k + 2) = T(k) + y^(k/2) exp(-y) / (k/2)!
 *
 * The terms are kept as logarithms, since exp(-y) alone underflows with many channels. */
static gl_real chi_square_tail(gl_real cost, int n) {
    const gl_real half_factorial = REAL(0.8862269254527580); /* (1/2)! = sqrt(pi) / 2 */
    gl_real y = cost / 2;
    gl_real tail = 0;
    gl_real log_term = -y;
    if (n % 2) {
        tail = complementary_error(GL_MATH(sqrt)(y));
        log_term += GL_MATH(log)(GL_MATH(sqrt)(y) / half_factorial);
    }
    for (int k = n % 2; k < n; k += 2) {
        tail += GL_MATH(exp)(log_term);
        log_term += GL_MATH(log)(cost / REAL(k + 2));
    }
    return tail;
}

/* ---- Setting up ---- */

/* Returns the signal with this name, or SIGNALS. */
static uint8_t signal_named(const char *name) {
    uint8_t signal = 0;
    while (signal < SIGNALS && strcmp(SIGNAL_NAMES[signal], name) != 0) signal++;
    return signal;
}

static bool is_turbine(const gl_setup *setup) {
    if (setup->model_output_count != OUTPUTS) return false;
    for (int signal = 0; signal < OUTPUTS; signal++) {
        if (signal_named(setup->model_outputs[signal]) != signal) return false;
    }
    return true;
}

/* Returns the option sigma_factors.NAME, or 1. gridloop refuses one that names no channel. */
static gl_real sigma_factor(const gl_setup *setup, const char *channel) {
    static const char table[] = "sigma_factors.";
    for (int i = 0; i < setup->option_count; i++) {
        const char *name = setup->options[i].name;
        if (strncmp(name, table, strlen(table)) != 0) continue;
        if (strcmp(name + strlen(table), channel) == 0) return gl_option(setup, name, 1);
    }
    return 1;
}

static const char *read_options(const gl_setup *setup) {
    gl_real iterations = gl_option(setup, TEXT("max_iterations"), 100);
    options.alpha = gl_option(setup, TEXT("alpha"), REAL(0.05));
    options.tolerance = gl_option(setup, TEXT("tolerance"), REAL(0.01));
    options.cost_factor = gl_option(setup, TEXT("half_cost"), false) != 0 ? REAL(0.5) : 1;
    if (!(options.alpha > 0 && options.alpha < 1)) return TEXT("alpha should be within (0, 1)");
    if (!(options.tolerance > 0)) return TEXT("tolerance should be above 0");
    if (gl_option(setup, TEXT("correction"), 0) != 0) return TEXT("correction can only be 0");
    if (!(iterations >= 0 && iterations <= 30000) || iterations != REAL((int)iterations)) {
        return TEXT("max_iterations should be a whole number, 0 to 30000");
    }
    options.max_iterations = (int)iterations;
    return NULL;
}

const char *gl_init(const gl_setup *setup, gl_declaration *declaration) {
    if (!is_turbine(setup)) return TEXT("this estimator works on the plant 'wtg' only");
    if (setup->channel_count > MAX_CHANNELS) {
        return TEXT("too many channels: raise -DMAX_CHANNELS in build.flags");
    }
    channel_count = setup->channel_count;
    for (int m = 0; m < channel_count; m++) {
        const gl_channel *channel = &setup->channels[m];
        gl_real factor = sigma_factor(setup, channel->name);
        if (!(factor > 0)) return TEXT("sigma_factors should be above 0");
        channels[m].signal = signal_named(channel->signal);
        channels[m].weight = 1 / GL_MATH(fmax)(factor * channel->sigma, REAL(1e-6));
    }
    has_solution = false;
    declaration->diagnostics = DIAGNOSTIC_NAMES;
    declaration->diagnostic_count = DIAGNOSTICS;
    return read_options(setup);
}

/* ---- One frame ---- */

void gl_step(const gl_frame *frame, gl_estimate *estimate) {
    gl_real x[STATES];
    Triangle R;
    start(frame, x);
    int redundancy = choose_channels(frame, x, R) - STATES;
    estimate->message = unobservable_states(R);
    if (estimate->message) {
        estimate->status = GL_UNOBSERVABLE;
        return;
    }

    /* As in the paper, the first solution is iteration 0. */
    int iteration = 0;
    gl_real length = improve(frame, x, R);
    while (length >= options.tolerance && iteration < options.max_iterations) {
        length = improve(frame, x, R);
        iteration++;
    }
    int worst = 0;
    gl_real cost = options.cost_factor * cost_at(frame, x, &worst);
    estimate->diagnostics[ITERATIONS] = REAL(iteration);
    estimate->diagnostics[COST] = cost;
    has_solution = length < options.tolerance;
    if (!has_solution) {
        estimate->status = GL_NOT_CONVERGED;
        estimate->message = TEXT("the iteration did not converge");
        return;
    }
    memcpy(solution, x, sizeof solution);

    bool passes = redundancy == 0 || chi_square_tail(cost, redundancy) >= options.alpha;
    estimate->suspects[worst] = !passes;

    gl_real u_phase = newest(frame, U_PHASE);
    gl_real i_phase = newest(frame, I_PHASE);
    for (int signal = 0; signal < OUTPUTS; signal++) {
        gl_real gradient[STATES];
        estimate->values[signal] = equation(signal, x, u_phase, i_phase, gradient);
        estimate->sigmas[signal] = sigma_of(gradient, R);
    }
}
