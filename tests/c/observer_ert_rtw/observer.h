/* A stand-in, written in the shape of Embedded Coder's output. Simulink did not generate it. */
#ifndef OBSERVER_H
#define OBSERVER_H

#include "rtwtypes.h"

typedef struct {
    real_T speed;
    boolean_T valid;
} ExtU_observer_T;

typedef struct {
    real_T speed_estimate;
} ExtY_observer_T;

extern ExtU_observer_T observer_U;
extern ExtY_observer_T observer_Y;

extern void observer_initialize(void);
extern void observer_step(void);

#endif
