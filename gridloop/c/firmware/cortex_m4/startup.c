/* Takes a Cortex-M4 from its reset to the port's main loop.
 *
 * SPDX-License-Identifier: BSD-3-Clause
 */
#include "board.h"

#define STACK_PAINT 0xC5AC3E71u /* fills the stack at the start */

void gl_reset(void);

static void protect(uint32_t region, uint32_t log2_size, uint32_t access) {
    MPU_RBAR = 0x10 | region; /* from address 0 */
    MPU_RASR = access << 24 | 1u << 17 | (log2_size - 1) << 1 | 1;
}

/* Makes faults of what would otherwise go on with wrong numbers. QEMU's flash can be written. */
static void set_traps(void) {
    protect(0, 29, 6);  /* all below the RAM is read-only */
    protect(1, 10, 0);  /* a null pointer cannot be used */
    MPU_CTRL = 5;       /* on, with the default rights elsewhere */
    SCB_CCR |= 1u << 4; /* an integer's division by zero */
}

static void prepare_memory(void) {
    const uint32_t *initial = gl_data_in_flash;
    volatile uint32_t *word; /* so that the loops do not become calls, which need the stack */
    uint32_t *in_use;
    __asm__ volatile("mov %0, sp" : "=r"(in_use));
    for (word = gl_stack_bottom; word < in_use; word++) *word = STACK_PAINT;
    for (word = gl_data_start; word < (uint32_t *)gl_heap_start; word++) *word = *initial++;
    for (word = gl_bss_start; word < gl_data_start; word++) *word = 0;
}

/* Returns the bytes down to the deepest word that is no longer paint. */
uint32_t gl_stack_used(void) {
    const uint32_t *deepest = gl_stack_bottom;
    while (*deepest == STACK_PAINT) deepest++;
    return (uint32_t)gl_stack_top - (uint32_t)deepest;
}

void gl_reset(void) {
    SCB_CPACR |= 0xFu << 20; /* the floating-point unit */
    set_traps();
    __asm__ volatile("dsb\n isb" ::: "memory");
    prepare_memory();
    gl_monitor_start();
    __asm__ volatile("cpsie i"); /* so that the testbed can stop a constructor that hangs */
    for (constructor *const *next = gl_constructors_start; next < gl_constructors_end; next++) {
        (*next)();
    }
    __asm__ volatile("cpsid i"); /* an interrupt only ends a sleep, and runs no handler */
    gl_serve();
}

/* The stack may have overflowed, so the report starts a new one, on which it never returns. */
__attribute__((naked)) static void exception(void) {
    __asm__("mov r0, sp\n"
            "ldr r1, =gl_stack_bottom + 256\n"
            "mov sp, r1\n"
            "b gl_monitor_exception\n"
            ".ltorg");
}

#define FOUR_EXCEPTIONS exception, exception, exception, exception

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[15 + MONITOR_IRQ + 1])(void);
} vectors = {
    gl_stack_top,
    {gl_reset, exception, exception, exception, FOUR_EXCEPTIONS, FOUR_EXCEPTIONS, FOUR_EXCEPTIONS,
     FOUR_EXCEPTIONS},
};
