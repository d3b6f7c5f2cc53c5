/* A stand-in, written in the shape of Embedded Coder's output. Simulink did not generate it. */
#include "observer.h"

ExtU_observer_T observer_U;
ExtY_observer_T observer_Y;
static real_T UnitDelay_DSTATE;

void observer_initialize(void) { UnitDelay_DSTATE = 1.0; }

void observer_step(void) {
    UnitDelay_DSTATE += 0.25 * observer_U.valid * (observer_U.speed - UnitDelay_DSTATE);
    observer_Y.speed_estimate = UnitDelay_DSTATE;
}
