/* An estimator for the tests of QEMU. Flags define what it does at the start and in each step. */
#include <assert.h>
#include <stdio.h>
#include <stdlib.h>

#include "gridloop.h"

#ifndef INIT
#define INIT
#endif
#ifndef STEP
#define STEP
#endif

volatile int zero;
char *volatile nowhere;

int recurse(int depth) {
    volatile int local[8] = {depth};
    return depth < zero ? 0 : recurse(depth + 1) + local[0];
}

__attribute__((noinline)) void use_stack(int size) {
    volatile char *bytes = (char *)__builtin_alloca(size);
    for (int i = 0; i < size; i++) bytes[i] = 0;
}

const char *gl_init(const gl_setup *setup, gl_declaration *declaration) {
    static const char *output;
    output = setup->channels[0].name;
    declaration->outputs = &output;
    declaration->output_count = 1;
    INIT;
    return NULL;
}

#ifdef TURNS
const uint32_t turns[] = {0, TURNS};

/* It executes 2 * turns[sequence] + 4 instructions. */
__attribute__((naked)) void gl_step(const gl_frame *frame, gl_estimate *estimate) {
    __asm__("ldr r0, [r0]\n"
            "ldr r1, =turns\n"
            "ldr r0, [r1, r0, lsl #2]\n"
            "1: subs r0, #1\n"
            "bne 1b\n"
            "bx lr\n"
            ".ltorg");
}
#else
void gl_step(const gl_frame *frame, gl_estimate *estimate) {
    estimate->values[0] = frame->values[0];
    if (frame->sequence >= 2) {
        STEP;
    }
}
#endif
