/* What newlib and C++ expect of an operating system. The linker drops all that is not used.
 *
 * SPDX-License-Identifier: BSD-3-Clause
 */
#include <errno.h>
#include <stddef.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "board.h"

/* An estimator may bring its own version of any of these. */
#define WEAK __attribute__((weak))
#define CALLER __builtin_return_address(0)

/* ---- Standard output and standard error go to the log. There are no files. ---- */

WEAK int _write(int file, const char *bytes, int count) {
    (void)file;
    for (int i = 0; i < count; i++) uart_send(LOG_UART, (uint8_t)bytes[i]);
    return count;
}

WEAK int _fstat(int file, struct stat *status) {
    (void)file;
    status->st_mode = S_IFCHR;
    status->st_blksize = 0;
    return 0;
}

WEAK int _isatty(int file) { return file <= 2; } /* so each line is sent when it ends */

static int unsupported(void) {
    errno = ENOSYS;
    return -1;
}

int _read(void) __attribute__((weak, alias("unsupported")));
int _lseek(void) __attribute__((weak, alias("unsupported")));
int _close(void) __attribute__((weak, alias("unsupported")));

/* ---- The heap, which printf needs ---- */

char *gl_heap_peak = gl_heap_start;

WEAK void *_sbrk(ptrdiff_t change) {
    static char *end = gl_heap_start;
    if (change > gl_heap_limit - end) {
        errno = ENOMEM;
        return (void *)-1;
    }
    end += change;
    if (end > gl_heap_peak) gl_heap_peak = end;
    return end - change;
}

/* ---- The ways to end ---- */

WEAK void abort(void) { gl_monitor_abort("abort", CALLER); }

WEAK void exit(int status) {
    (void)status;
    gl_monitor_abort("exit", CALLER);
}

WEAK void _exit(int status) {
    (void)status;
    gl_monitor_abort("_exit", CALLER);
}

WEAK void __assert_func(const char *file, int line, const char *function, const char *condition) {
    (void)function;
    gl_monitor_assertion(condition, file, line);
}

/* ---- C++, whose library need not be installed ---- */

WEAK void *__dso_handle;

WEAK int __aeabi_atexit(void *object, void (*destructor)(void *), void *library) {
    (void)object, (void)destructor, (void)library; /* the firmware never ends */
    return 0;
}

WEAK void __cxa_pure_virtual(void) { gl_monitor_abort("a pure virtual function", CALLER); }

static void *allocate(size_t size) {
    void *memory = malloc(size ? size : 1);
    if (!memory) gl_monitor_abort("new without enough memory", CALLER);
    return memory;
}

static void release(void *memory) { free(memory); }

/* The operators new, new[], delete and delete[], the last two also with a size. */
void *_Znwj(size_t size) __attribute__((weak, alias("allocate")));
void *_Znaj(size_t size) __attribute__((weak, alias("allocate")));
void _ZdlPv(void *memory) __attribute__((weak, alias("release")));
void _ZdaPv(void *memory) __attribute__((weak, alias("release")));
void _ZdlPvj(void *memory) __attribute__((weak, alias("release")));
void _ZdaPvj(void *memory) __attribute__((weak, alias("release")));
