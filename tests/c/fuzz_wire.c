/* Fuzzes gridloop_wire.c, for which it is the port, the estimator and any controller.
 *
 *     firmware SEED ROUNDS
 *
 * Each round sends one input: garbage, a packet with a right checksum and wild contents, or a frame
 * that may be spoiled. The driver knows which frames must be stepped, and checks every answer's
 * framing. It shares no code with the library.
 */
#include <assert.h>
#include <stdio.h>
#include <stdlib.h>

#include "gridloop.h"
#include "gridloop_model.h"
#include "gridloop_wire.h"

enum { HELLO = 1, FRAME = 3, CONTROL_HELLO = 4, CONTROL = 5, ROOM = 4096 };

typedef struct {
    uint8_t bytes[4 * ROOM];
    size_t length;
} Bytes;

static Bytes packet, input, output;
static size_t read_position;
static uint64_t random_state;

/* What the device's state must be. */
static bool is_open;
static uint32_t session, last_sequence, last_tag;
static uint64_t last_time;
static int output_count, diagnostic_count;
static long steps, inits;
static struct {
    bool has_begun, is_ready;
    uint32_t last_sequence;
    uint64_t last_time;
    int input_count, output_count;
    long calls; /* of either function */
} control;

static uint32_t random_bits(void) {
    random_state = random_state * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t)(random_state >> 32);
}

static uint32_t below(uint32_t limit) { return (uint32_t)((uint64_t)random_bits() * limit >> 32); }

static bool one_in(uint32_t count) { return below(count) == 0; }

static uint8_t wild_byte(void) {
    static const uint8_t special[] = {0, 0, 1, 0x7F, 0x80, 0xF0, 0xF8, 0xFF};
    return one_in(2) ? special[below(sizeof special)] : (uint8_t)random_bits();
}

static void add(Bytes *to, uint64_t number, int size) {
    assert(to->length + (size_t)size <= sizeof to->bytes);
    for (int i = 0; i < size; i++) to->bytes[to->length++] = (uint8_t)(number >> 8 * i);
}

static void add_wild(Bytes *to, size_t count) {
    const bool has_zeros = !one_in(4);
    while (count--) add(to, has_zeros ? wild_byte() : 1 + below(255), 1);
}

static uint32_t crc32(const uint8_t *bytes, size_t count) {
    uint32_t crc = 0xFFFFFFFF;
    for (size_t bit = 0; bit < 8 * count; bit++) {
        crc = crc >> 1 ^ ((crc ^ (uint32_t)bytes[bit / 8] >> bit % 8) & 1) * 0xEDB88320;
    }
    return ~crc;
}

/* ---- The port ---- */

int gl_port_read(void) {
    if (read_position == input.length || one_in(50)) return -1;
    return input.bytes[read_position++];
}

static void check_answer(void) {
    static Bytes plain;
    plain.length = 0;
    for (size_t at = 0; at < output.length;) {
        const size_t code = output.bytes[at++];
        assert(at + code - 1 <= output.length);
        for (size_t i = 1; i < code; i++) add(&plain, output.bytes[at++], 1);
        if (code < 255 && at < output.length) add(&plain, 0, 1);
    }
    assert(plain.length >= 9 && plain.bytes[0] >= 0x81 && plain.bytes[0] <= 0x85);
    assert(crc32(plain.bytes, plain.length) == 0x2144DF1C);
}

void gl_port_write(const uint8_t *bytes, size_t count) {
    for (size_t i = 0; i < count; i++) {
        if (bytes[i]) {
            add(&output, bytes[i], 1);
        } else if (output.length) {
            check_answer();
            output.length = 0;
        }
    }
}

uint32_t gl_port_ticks(void) { return random_bits(); }

uint32_t gl_port_ticks_per_second(void) { return random_bits(); }

/* ---- The estimator ---- */

static const char *wild_text(void) {
    static char text[2500];
    const size_t length = below(one_in(20) ? sizeof text : 20);
    memset(text, 'x', length);
    text[length] = 0;
    return text;
}

static int wild_count(int capacity) {
    return one_in(20) ? (int)below(2) * (capacity + 2) - 1 : (int)below((uint32_t)capacity + 1);
}

const char *gl_init(const gl_setup *setup, gl_declaration *declaration) {
    static const char *names[GL_WIRE_MAX_OUTPUTS + GL_WIRE_MAX_DIAGNOSTICS];
    for (size_t i = 0; i < sizeof names / sizeof *names; i++) names[i] = one_in(9) ? NULL : "name";
    for (int i = 0; i < setup->option_count; i++) assert(!setup->option_was_read[i]);
    if (one_in(2)) gl_find_option(setup, "gain");
    declaration->outputs = names;
    declaration->diagnostics = one_in(9) ? NULL : names;
    declaration->output_count = output_count = wild_count(GL_WIRE_MAX_OUTPUTS);
    declaration->diagnostic_count = diagnostic_count = wild_count(GL_WIRE_MAX_DIAGNOSTICS);
    const char *refusal = one_in(20) ? wild_text() : NULL;
    is_open = !refusal && output_count >= 0 && output_count <= GL_WIRE_MAX_OUTPUTS &&
              diagnostic_count >= 0 && diagnostic_count <= GL_WIRE_MAX_DIAGNOSTICS;
    session = last_tag;
    last_sequence = 0;
    last_time = 0;
    control.has_begun = control.is_ready = false;
    control.last_sequence = 0;
    inits++;
    return refusal;
}

static void give_numbers(gl_real *numbers, int count) {
    for (int i = 0; i < count; i++) {
        assert(isnan(numbers[i]));
        if (one_in(3)) numbers[i] = one_in(3) ? (gl_real)INFINITY : (gl_real)random_bits();
    }
}

static void give_flags(bool *flags, int count) {
    for (int i = 0; i < count; i++) {
        assert(!flags[i]);
        flags[i] = one_in(9);
    }
}

void gl_step(const gl_frame *frame, gl_estimate *estimate) {
    assert(is_open && frame->sequence > last_sequence);
    assert(frame->time_ns >= 0 && (uint64_t)frame->time_ns >= last_time);
    const gl_real dt = (gl_real)((uint64_t)frame->time_ns - last_time) / (gl_real)1e9;
    assert(frame->dt == (last_sequence ? dt : 0));
    assert(frame->event_count >= 0 && frame->event_count <= GL_WIRE_MAX_EVENTS);
    for (int i = 0; i < frame->event_count; i++) {
        assert(frame->events[i].channel >= 0 && frame->events[i].channel < GL_MODEL_CHANNELS);
    }
    if ((packet.bytes[21] & 3) == 0) { /* without ages, which shows the library's test for NaN */
        for (int i = 0; i < GL_MODEL_CHANNELS; i++) {
            assert(isnan(frame->values[i]) ? isnan(frame->ages[i]) : frame->ages[i] == 0);
        }
    }
    last_sequence = frame->sequence;
    last_time = (uint64_t)frame->time_ns;
    steps++;

    assert(estimate->status == GL_OK && !estimate->message && !estimate->alarm);
    give_numbers(estimate->values, output_count);
    give_numbers(estimate->sigmas, output_count);
    give_numbers(estimate->diagnostics, diagnostic_count);
    give_flags(estimate->suspects, GL_MODEL_CHANNELS);
    give_flags(estimate->wrong_branches, GL_MODEL_BRANCHES);
    give_flags(estimate->wrong_parameters, GL_MODEL_PARAMETERS);
    estimate->alarm = one_in(4);
    estimate->topology_alarm = one_in(4);
    estimate->model_alarm = one_in(4);
    if (one_in(5)) estimate->status = (int)below(7) - 3;
    if (one_in(5)) estimate->message = wild_text();
}

/* ---- The controller ---- */

#ifdef GL_MODEL_HAS_CONTROLLER
const char *gl_control_init(
    const gl_setup *setup, const gl_plant *plant, gl_control_declaration *declaration) {
    static const char *names[GL_WIRE_MAX_OUTPUTS + GL_MODEL_SET_POINTS];
    for (size_t i = 0; i < sizeof names / sizeof *names; i++) names[i] = one_in(9) ? NULL : "name";
    for (int i = 0; i < setup->option_count; i++) assert(!setup->option_was_read[i]);
    if (one_in(2)) gl_find_option(setup, "gain");
    assert(gl_find_set_point(plant, "b")->low == 0 && isinf(plant->set_points[0].high));
    declaration->inputs = one_in(9) ? NULL : names;
    declaration->outputs = names;
    const int inputs = declaration->input_count = wild_count(GL_WIRE_MAX_OUTPUTS);
    const int outputs = declaration->output_count = wild_count(GL_MODEL_SET_POINTS);
    const char *refusal = one_in(20) ? wild_text() : NULL;
    control.has_begun = true;
    control.is_ready = !refusal && inputs >= 0 && inputs <= GL_WIRE_MAX_OUTPUTS && outputs >= 0 &&
                       outputs <= GL_MODEL_SET_POINTS;
    control.input_count = control.is_ready ? inputs : 0;
    control.output_count = outputs;
    control.calls++;
    return refusal;
}

void gl_control_step(const gl_control_frame *frame, gl_command *command) {
    assert((uint64_t)frame->time_ns == last_time && !command->idle && !command->failure);
    const gl_real dt = (gl_real)(last_time - control.last_time) / (gl_real)1e9;
    assert(frame->dt == (control.last_sequence ? dt : 0));
    assert(!memcmp(frame->values, packet.bytes + 13, control.input_count * sizeof(gl_real)));
    control.last_sequence = last_sequence;
    control.last_time = last_time;
    control.calls++;
    give_numbers(command->values, control.output_count);
    command->idle = one_in(4);
    if (one_in(5)) command->failure = wild_text();
}
#endif

/* ---- The inputs ---- */

static void begin_packet(uint8_t type) {
    packet.length = 0;
    last_tag = random_bits();
    add(&packet, type, 1);
    add(&packet, last_tag, 4);
}

static void encode_packet(void) {
    add(&packet, crc32(packet.bytes, packet.length), 4);
    add(&input, 0, 1);
    size_t code = input.length;
    add(&input, 1, 1);
    for (size_t i = 0; i < packet.length; i++) {
        if (packet.bytes[i]) {
            add(&input, packet.bytes[i], 1);
            input.bytes[code]++;
        }
        if (!packet.bytes[i] || input.bytes[code] == 255) {
            code = input.length;
            add(&input, 1, 1);
        }
    }
    add(&input, 0, 1);
}

/* Returns whether the frame must be stepped. */
static bool write_frame(void) {
    const uint32_t its_session = one_in(20) ? random_bits() : session;
    const uint32_t sequence = one_in(100) ? random_bits() : last_sequence + below(12) - 1;
    uint64_t time = last_time + (one_in(10) ? (uint64_t)below(3) - 1 : random_bits());
    if (one_in(100)) time = (uint64_t)random_bits() << 32;
    const uint8_t parts = one_in(30) ? wild_byte() : (uint8_t)(below(3) + 4 * below(4));
    bool is_good = is_open && its_session == session && sequence > last_sequence &&
                   time >= last_time && time >> 63 == 0 && parts < 16 && (parts & 3) != 3;

    begin_packet(FRAME);
    add(&packet, its_session, 4);
    add(&packet, sequence, 4);
    add(&packet, time, 8);
    add(&packet, parts, 1);
    const int arrays = 1 + (parts >> 1 & 1) + (parts >> 2 & 1);
    add_wild(&packet, (size_t)(arrays * GL_MODEL_CHANNELS + (parts & 1)) * sizeof(gl_real));
    if (parts & 8) {
        const uint32_t count = below(GL_WIRE_MAX_EVENTS + 2);
        const uint32_t claimed = one_in(20) ? count + (1u << below(32)) : count;
        is_good &= claimed == count && count <= GL_WIRE_MAX_EVENTS;
        add(&packet, claimed, 4);
        for (uint32_t i = 0; i < count; i++) {
            const uint32_t channel = one_in(40) ? 3u << below(32) : below(GL_MODEL_CHANNELS);
            is_good &= (int64_t)channel < GL_MODEL_CHANNELS;
            add(&packet, channel, 4);
            add_wild(&packet, 4 + 4 * sizeof(gl_real));
        }
    }
    if (is_good && one_in(10)) {
        is_good = false;
        if (one_in(2)) {
            packet.length = below((uint32_t)packet.length);
        } else {
            add_wild(&packet, 1 + below(one_in(4) ? ROOM : 4));
        }
    }
    return is_good;
}

/* Returns whether a controller, if there is one, must be called. */
static bool write_control(void) {
    const bool is_hello = one_in(control.has_begun ? 10 : 2);
    const uint32_t its_session = one_in(20) ? random_bits() : session;
    bool is_good = is_open && its_session == session;
    begin_packet(is_hello ? CONTROL_HELLO : CONTROL);
    add(&packet, its_session, 4);
    if (is_hello) {
        is_good &= !control.has_begun;
    } else {
        const uint32_t sequence = last_sequence + (one_in(10) ? below(3) - 1 : 0);
        is_good &= control.is_ready && sequence == last_sequence;
        is_good &= sequence != control.last_sequence;
        add(&packet, sequence, 4);
        add_wild(&packet, (size_t)control.input_count * sizeof(gl_real));
    }
    if (is_good && one_in(10)) {
        if (one_in(2)) {
            packet.length = below((uint32_t)packet.length);
        } else {
            add_wild(&packet, 1 + below(one_in(4) ? ROOM : 4));
        }
        return false;
    }
#ifdef GL_MODEL_HAS_CONTROLLER
    return is_good;
#else
    return false;
#endif
}

/* Changes or drops one byte between the delimiters. */
static void spoil_input(void) {
    const size_t at = 1 + below((uint32_t)input.length - 3);
    if (one_in(2)) {
        input.bytes[at] ^= (uint8_t)(1 + below(255));
    } else {
        memmove(input.bytes + at, input.bytes + at + 1, --input.length - at);
    }
}

static void run_round(void) {
    const long steps_before = steps, inits_before = inits, calls_before = control.calls;
    bool must_step = false, must_init = false, must_control = false;
    input.length = read_position = 0;
    const uint32_t choice = below(130); /* from 100, it is for the controller */
    if (choice < 1) {
        is_open = false;
        gl_wire_start();
    } else if (choice < 10) {
        add_wild(&input, below(one_in(5) ? ROOM : 30));
    } else if (choice < 11 && is_open) { /* a copy of the session's HELLO */
        packet.length = 0;
        add(&packet, HELLO, 1);
        add(&packet, session, 4);
        encode_packet();
    } else if (choice < 25) {
        const uint8_t type = one_in(3) ? wild_byte() : (uint8_t)(1 + below(6));
        begin_packet(type);
        add_wild(&packet, below(one_in(5) ? 240 : 30));
        encode_packet();
        must_init = type == HELLO;
    } else {
        must_step = choice < 100 && write_frame();
        must_control = choice >= 100 && write_control();
        encode_packet();
        if (one_in(10)) {
            spoil_input();
            must_step = must_control = false;
        }
    }
    if (one_in(10)) add_wild(&input, below(400)); /* it comes while the estimator is busy */
    while (gl_wire_poll() || read_position < input.length) continue;
    assert(steps - steps_before == must_step && inits - inits_before == must_init);
    assert(control.calls - calls_before == must_control);
    assert(output.length == 0);
}

int main(int count, char **arguments) {
    assert(count == 3);
    random_state = strtoull(arguments[1], NULL, 10);
    gl_wire_start();
    for (long round = atol(arguments[2]); round > 0; round--) run_round();
    printf("%ld\n", steps);
    return 0;
}
