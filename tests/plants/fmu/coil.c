/* An FMU of a coil, L di/dt = closed tap u - R i, which is exact for an input that is held.
 * It is built for FMI 2 or 3, as FMI is defined. Its variables are in coil.py. */
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { TIME, I, DER_I, U, R, L, FAIL_AT, FAILURE, CLOSED, TAP, STEPS, LABEL, POSITIVE, READS,
       UNUSED, N, SUM, GAINS = 20, Y = 24, W = 28, COUNT = 40 };
enum { OK, WARNING, DISCARD, ERROR, FATAL };
enum { NONE, FAILS, DISCARDS, TERMINATES, CORRUPTS, WARNS, CANNOT_START, CRASHES };

#if FMI == 2
typedef struct { void (*log)(void *, const char *, int, const char *, const char *, ...);
                 void *(*allocate)(size_t, size_t), (*release)(void *), *finished, *environment;
} Callbacks;
static const Callbacks *callbacks;
#define SAY(status, text) \
    callbacks->log(callbacks->environment, "coil", status, "", "%s, with #r1# = %.1f", text, v[I])
#else
static void (*logger)(void *, int, const char *, const char *);
#define SAY(status, text) logger(NULL, status, "", text)
#endif

/* The state is global, as in code from Simulink. */
static double v[COUNT];
static bool exists, configuring;
static char label[80];

static void trace(const char *call) {
    FILE *file = getenv("COIL_TRACE") ? fopen(getenv("COIL_TRACE"), "a") : NULL;
    if (file) fprintf(file, "%s\n", call), fclose(file);
}

static void *create(const char *token) {
    if (exists || strcmp(token, "coil")) return SAY(ERROR, "wrong token"), NULL;
    exists = true;
    v[U] = v[L] = v[CLOSED] = v[TAP] = 1;
    v[R] = v[N] = 2;
    v[UNUSED] = NAN;
    for (int k = 0; k < 4; k++) v[GAINS + k] = k + 1;
    trace("instantiate");
    return v;
}

static int start(void) {
    if (*label) SAY(OK, label), puts(label);
    if (v[FAILURE] == CANNOT_START) return SAY(ERROR, "no steady state"), ERROR;
    return OK;
}

static int step(double time, double h) {
    if (v[FAILURE] == CRASHES) _Exit(1);
    if (fabs(time - v[TIME]) > 1e-9) return SAY(ERROR, "wrong time"), ERROR;
    if (v[FAILURE] && time + h > v[FAIL_AT] + 1e-9) {
        int status = (int[]){OK, ERROR, DISCARD, DISCARD, FATAL, WARNING}[(int)v[FAILURE]];
        SAY(status, "too hot");
        if (status != WARNING) return status;
    }
    double goal = v[CLOSED] * v[TAP] * v[U] / v[R];
    v[I] = goal + (v[I] - goal) * exp(-h * v[R] / v[L]);
    v[TIME] = time + h;
    v[STEPS]++;
    return OK;
}

static void refresh(void) {
    v[DER_I] = (v[CLOSED] * v[TAP] * v[U] - v[R] * v[I]) / v[L];
    v[POSITIVE] = v[I] > 0;
    v[SUM] = 0;
    for (int k = 0; k < v[N]; k++) v[SUM] += (k + 1) * v[W + k];
    for (int k = 0; k < 4; k++) v[Y + k] = v[GAINS + k] * v[I];
    v[READS]++;
}

static int size(unsigned reference) {
    if (FMI == 2) return 1;
    return reference == W ? v[N] : reference == GAINS || reference == Y ? 4 : 1;
}

#if FMI == 2
#define VALUES
#define DONE OK
#else
#define VALUES , size_t values
#define DONE (at == values ? OK : ERROR)
#endif
#define EACH size_t at = 0; for (size_t r = 0; r < n; r++) for (int k = 0; k < size(refs[r]); k++)
#define ACCESS(get, set, type) \
    int get(void *c, const unsigned *refs, size_t n, type *x VALUES) { \
        refresh(); EACH x[at++] = v[refs[r] + k]; return DONE; } \
    int set(void *c, const unsigned *refs, size_t n, const type *x VALUES) { \
        if ((*refs == N) != configuring) return ERROR; \
        EACH v[refs[r] + k] = x[at++]; return DONE; }

#if FMI == 2
ACCESS(fmi2GetReal, fmi2SetReal, double)
ACCESS(fmi2GetInteger, fmi2SetInteger, int)
ACCESS(fmi2GetBoolean, fmi2SetBoolean, int)
void *fmi2Instantiate(const char *name, int type, const char *token, const char *resources,
                      const Callbacks *given) {
    callbacks = given;
    callbacks->release(callbacks->allocate(1, 8));
    return create(token);
}
int fmi2SetupExperiment(void *c, int has, double tolerance, double t) { v[TIME] = t; return OK; }
int fmi2ExitInitializationMode(void) { return start(); }
int fmi2SetString(void *c, void *refs, size_t n, char **x) { strncpy(label, *x, 79); return OK; }
int fmi2DoStep(void *c, double time, double h) { return step(time, h); }
int fmi2GetBooleanStatus(void *c, int kind, int *x) { *x = v[FAILURE] == TERMINATES; return OK; }
int fmi2GetRealStatus(void *c, int kind, double *x) { *x = v[FAIL_AT]; return OK; }
int fmi2Terminate(void) { trace("terminate"); return OK; }
void fmi2FreeInstance(void) { trace("free"); }
#else
ACCESS(fmi3GetFloat64, fmi3SetFloat64, double)
ACCESS(fmi3GetFloat32, fmi3SetFloat32, float)
ACCESS(fmi3GetInt32, fmi3SetInt32, int32_t)
ACCESS(fmi3GetInt64, fmi3SetInt64, int64_t)
ACCESS(fmi3GetUInt64, fmi3SetUInt64, uint64_t)
ACCESS(fmi3GetBoolean, fmi3SetBoolean, bool)
void *fmi3InstantiateCoSimulation(const char *name, const char *token, const char *resources,
                                  bool visible, bool logging, bool events, bool early, void *refs,
                                  size_t n, void *environment, void *given) {
    logger = given;
    return create(token);
}
int fmi3EnterConfigurationMode(void) { configuring = true; return OK; }
int fmi3ExitConfigurationMode(void) { configuring = false; return OK; }
int fmi3EnterInitializationMode(void *c, bool has, double tolerance, double t) {
    v[TIME] = t;
    return OK;
}
int fmi3ExitInitializationMode(void) { return start(); }
int fmi3SetString(void *c, void *refs, size_t n, char **x) { strncpy(label, *x, 79); return OK; }
int fmi3DoStep(void *c, double time, double h, bool prior, bool *event, bool *terminates,
               bool *early, double *reached) {
    int status = step(time, h);
    *terminates = status == DISCARD && v[FAILURE] == TERMINATES;
    *reached = *terminates ? v[FAIL_AT] : v[TIME];
    return *terminates ? OK : status;
}
int fmi3Terminate(void) { trace("terminate"); return OK; }
void fmi3FreeInstance(void) { trace("free"); }
#endif
