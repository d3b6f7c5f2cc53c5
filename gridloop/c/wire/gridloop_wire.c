/* The serial protocol of gridloop, which its manual specifies under "The serial protocol".
 *
 * SPDX-License-Identifier: BSD-3-Clause
 */
#include "gridloop_wire.h"

#include "gridloop.h"
#include "gridloop_model.h"

/* The types of requests and of answers. */
enum { HELLO = 0x01, PROBE = 0x02, FRAME = 0x03, CONTROL_HELLO = 0x04, CONTROL = 0x05 };
enum { WELCOME = 0x81, STATE = 0x82, ESTIMATE = 0x83, CONTROL_WELCOME = 0x84, COMMAND = 0x85 };
/* Why a STATE is sent. */
enum { PROBED, STARTED, DAMAGED, NO_SESSION, OUT_OF_ORDER, MALFORMED, UNKNOWN };
/* How gl_init or gl_control_init has ended. */
enum { READY, REFUSED, NO_ROOM };
/* The bits of a FRAME's parts, and those of an ESTIMATE's. */
enum { ONE_AGE = 1, ALL_AGES = 2, FRAME_SIGMAS = 4, EVENTS = 8 };
enum { ALARM = 1, TOPOLOGY_ALARM = 2, MODEL_ALARM = 4 };
enum { SIGMAS = 8, DIAGNOSTICS = 16, FINDINGS = 32, STATUS = 64 };
/* What a COMMAND holds. */
enum { VALUES, IDLE, FAILURE };

#define LARGER(a, b) ((a) > (b) ? (a) : (b))
#define ROOM(count) LARGER(count, 1) /* C has no empty arrays */

#define HEAD_SIZE 5 /* type and tag */
#define CRC_SIZE 4
#define CRC_START 0xFFFFFFFFUL
#define CRC_RESIDUE 0xDEBB20E3UL /* the register after a packet and its correct CRC */
#define LONGEST_BLOCK 254        /* of COBS */
#define LONGEST_MESSAGE 2000     /* bytes, which hold the 500 characters that gridloop keeps */
#define MOST_DISCARDED 256       /* bytes */

#define REAL_SIZE ((uint32_t)sizeof(gl_real))
#define FRAME_HEAD_SIZE 17 /* session, sequence, time and parts */
#define EVENT_SIZE (8 + 4 * REAL_SIZE)
#define LONGEST_FRAME                                                                              \
    (HEAD_SIZE + FRAME_HEAD_SIZE + 3 * REAL_SIZE * GL_MODEL_CHANNELS + 4 +                         \
     EVENT_SIZE * GL_WIRE_MAX_EVENTS + CRC_SIZE)

#ifdef GL_MODEL_HAS_CONTROLLER
#define LONGEST_CONTROL (HEAD_SIZE + 8 + REAL_SIZE * GL_WIRE_MAX_OUTPUTS + CRC_SIZE)
#define LONGEST_REQUEST LARGER(LONGEST_FRAME, LONGEST_CONTROL)
#else
#define LONGEST_REQUEST LONGEST_FRAME
#endif

/* It holds the decoded request, and then each block of the answer in turn. */
static uint8_t buffer[LARGER(LONGEST_REQUEST, LONGEST_BLOCK)];

static struct {
    size_t length;      /* of what is decoded so far */
    size_t position;    /* of the next byte to parse */
    uint32_t crc;
    uint8_t block_left; /* the bytes until the next code of COBS */
    bool zero_follows;  /* whether the current block ends in a zero, unless it is the last */
    bool has_begun;
    bool is_bad;        /* too long for the buffer, or too short for its content */
    bool is_skipped;
    bool has_complained;
} in;

static struct {
    uint32_t crc;
    uint8_t length; /* of the current block */
} out;

static struct {
    bool is_open;
    bool has_stepped;
    uint32_t id;
    uint32_t sequence; /* of the last frame that was stepped */
    int64_t time_ns;   /* of that frame */
    int output_count;
    int diagnostic_count;
#ifdef GL_MODEL_HAS_CONTROLLER
    struct {
        bool has_begun; /* whether gl_control_init was called in this session */
        bool is_ready;
        uint32_t sequence; /* of the last frame for which it was stepped */
        int64_t time_ns;   /* of that frame */
        int input_count;
        int output_count;
    } control;
#endif
} session;

static struct {
    gl_real values[ROOM(GL_MODEL_CHANNELS)];
    gl_real ages[ROOM(GL_MODEL_CHANNELS)];
    gl_real sigmas[ROOM(GL_MODEL_CHANNELS)];
    gl_event events[ROOM(GL_WIRE_MAX_EVENTS)];
} given;

static struct {
    gl_real values[ROOM(GL_WIRE_MAX_OUTPUTS)];
    gl_real sigmas[ROOM(GL_WIRE_MAX_OUTPUTS)];
    gl_real diagnostics[ROOM(GL_WIRE_MAX_DIAGNOSTICS)];
    bool suspects[ROOM(GL_MODEL_CHANNELS)];
    bool wrong_branches[ROOM(GL_MODEL_BRANCHES)];
    bool wrong_parameters[ROOM(GL_MODEL_PARAMETERS)];
} found;

/* ---- Bytes and numbers ---- */

/* The CRC-32 of IEEE 802.3, without a table, since that would take RAM on an AVR. */
static uint32_t crc_after(uint32_t crc, uint8_t byte) {
    crc ^= byte;
    for (uint8_t bit = 0; bit < 8; bit++) crc = crc & 1 ? (crc >> 1) ^ 0xEDB88320UL : crc >> 1;
    return crc;
}

/* Returns where a gl_real keeps its byte of this rank. Rank 0 is the least significant. */
static size_t place_of(size_t rank) {
    const uint16_t one = 1;
    return *(const uint8_t *)&one ? rank : sizeof(gl_real) - 1 - rank;
}

/* It reads the bits, so that it needs no function of a math library. */
static bool is_nan(const gl_real *number) {
    const uint8_t *bytes = (const uint8_t *)number;
    const uint8_t exponent = sizeof(gl_real) == 4 ? 0x80 : 0xF0; /* its bits in the second byte */
    const uint8_t second = bytes[place_of(sizeof(gl_real) - 2)];
    if ((bytes[place_of(sizeof(gl_real) - 1)] & 0x7F) != 0x7F) return false;
    if ((second & exponent) != exponent) return false;
    bool has_fraction = second != exponent;
    for (size_t rank = 0; rank < sizeof(gl_real) - 2; rank++) {
        if (bytes[place_of(rank)]) has_fraction = true;
    }
    return has_fraction;
}

static void fill(gl_real *numbers, int count, gl_real number) {
    for (int i = 0; i < count; i++) numbers[i] = number;
}

static bool any_number(const gl_real *numbers, int count) {
    for (int i = 0; i < count; i++) {
        if (!is_nan(&numbers[i])) return true;
    }
    return false;
}

static bool any_flag(const bool *flags, int count) {
    for (int i = 0; i < count; i++) {
        if (flags[i]) return true;
    }
    return false;
}

/* ---- Writing an answer. This overwrites the request. ---- */

static void write_byte(uint8_t byte) { gl_port_write(&byte, 1); }

static void write_block(void) {
    write_byte((uint8_t)(out.length + 1));
    if (out.length) gl_port_write(buffer, out.length);
    out.length = 0;
}

static void put_u8(uint8_t byte) {
    out.crc = crc_after(out.crc, byte);
    if (out.length == LONGEST_BLOCK) write_block();
    if (byte) {
        buffer[out.length++] = byte;
    } else {
        write_block();
    }
}

static void put_u32(uint32_t number) {
    for (uint8_t i = 0; i < 4; i++, number >>= 8) put_u8((uint8_t)number);
}

static void put_reals(const gl_real *numbers, int count) {
    for (int i = 0; i < count; i++) {
        const uint8_t *bytes = (const uint8_t *)&numbers[i];
        for (size_t rank = 0; rank < sizeof(gl_real); rank++) put_u8(bytes[place_of(rank)]);
    }
}

static void put_flags(const bool *flags, int count) {
    uint8_t byte = 0;
    for (int i = 0; i < count; i++) {
        if (flags[i]) byte = (uint8_t)(byte | 1 << (i % 8));
        if (i % 8 == 7 || i == count - 1) {
            put_u8(byte);
            byte = 0;
        }
    }
}

static void put_text(const char *text, size_t longest) {
    for (size_t i = 0; text && i < longest && text[i]; i++) put_u8((uint8_t)text[i]);
    put_u8(0);
}

static void put_names(const char *const *names, int count) {
    for (int i = 0; i < count; i++) put_text(names ? names[i] : NULL, (size_t)-1);
}

static void begin_answer(uint8_t type, uint32_t tag) {
    write_byte(0); /* it ends any text that was printed before */
    out.crc = CRC_START;
    out.length = 0;
    put_u8(type);
    put_u32(tag);
}

static void end_answer(void) {
    put_u32(~out.crc);
    write_block();
    write_byte(0);
}

static void send_state(uint32_t tag, uint8_t reason) {
    begin_answer(STATE, tag);
    put_u8(reason);
    put_u32(session.is_open ? session.id : 0);
    put_u32(session.sequence);
    end_answer();
}

/* ---- Reading a request ---- */

static uint8_t get_u8(void) {
    if (in.position < in.length) return buffer[in.position++];
    in.is_bad = true;
    return 0;
}

static uint32_t get_u32(void) {
    uint32_t number = 0;
    for (int shift = 0; shift < 32; shift += 8) number |= (uint32_t)get_u8() << shift;
    return number;
}

static void get_reals(gl_real *numbers, int count) {
    for (int i = 0; i < count; i++) {
        uint8_t *bytes = (uint8_t *)&numbers[i];
        for (size_t rank = 0; rank < sizeof(gl_real); rank++) bytes[place_of(rank)] = get_u8();
    }
}

static bool get_events(gl_frame *frame) {
    const uint32_t count = get_u32();
    if (count > GL_WIRE_MAX_EVENTS) return false;
    frame->event_count = (int)count;
    for (int i = 0; i < frame->event_count; i++) {
        gl_event *event = &given.events[i];
        const uint32_t channel = get_u32();
        if (channel >= (uint32_t)gl_model_setup.channel_count) return false;
        event->channel = (int)channel;
        event->sequence = get_u32();
        get_reals(&event->age, 1);
        get_reals(&event->received_age, 1);
        get_reals(&event->value, 1);
        get_reals(&event->delta, 1);
    }
    return true;
}

/* Reads what follows a frame's session. Returns whether it is well formed. */
static bool get_frame(gl_frame *frame) {
    memset(frame, 0, sizeof *frame);
    frame->values = given.values;
    frame->ages = given.ages;
    frame->sigmas = given.sigmas;
    frame->events = given.events;
    frame->sequence = get_u32();
    const uint32_t time_low = get_u32();
    const uint32_t time_high = get_u32();
    const uint8_t parts = get_u8();
    if (time_high >> 31 || parts >= 2 * EVENTS) return false;
    if (parts & ONE_AGE && parts & ALL_AGES) return false;
    frame->time_ns = (int64_t)((uint64_t)time_high << 32 | time_low);

    gl_real age = 0;
    get_reals(given.values, GL_MODEL_CHANNELS);
    if (parts & ONE_AGE) get_reals(&age, 1);
    for (int i = 0; i < GL_MODEL_CHANNELS; i++) {
        given.ages[i] = is_nan(&given.values[i]) ? (gl_real)NAN : age;
        given.sigmas[i] = gl_model_setup.channels[i].sigma;
    }
    if (parts & ALL_AGES) get_reals(given.ages, GL_MODEL_CHANNELS);
    if (parts & FRAME_SIGMAS) get_reals(given.sigmas, GL_MODEL_CHANNELS);
    if (parts & EVENTS && !get_events(frame)) return false;
    return !in.is_bad && in.position == in.length;
}

/* Drops the probes that came while the estimator was busy, since the answer makes them needless.
 * A small receive buffer may have cut the last one, so its rest is skipped too. */
static void discard_input(void) {
    int byte;
    for (int i = 0; i < MOST_DISCARDED && (byte = gl_port_read()) >= 0; i++) {
        in.is_skipped = byte != 0;
    }
}

/* ---- The requests ---- */

static bool fits(int count, int32_t capacity) { return count >= 0 && count <= capacity; }

static void answer_hello(uint32_t tag) {
    if (session.is_open && tag == session.id) { /* a copy, which must not erase the state unseen */
        send_state(tag, OUT_OF_ORDER);
        return;
    }
    gl_declaration declaration;
    memset(&declaration, 0, sizeof declaration);
    declaration.outputs = gl_model_setup.model_outputs;
    declaration.output_count = gl_model_setup.model_output_count;
    declaration.detects = true;
    for (int i = 0; i < GL_MODEL_OPTIONS; i++) gl_model_setup.option_was_read[i] = false;
    const char *refusal = gl_init(&gl_model_setup, &declaration);

    memset(&session, 0, sizeof session);
    session.id = tag;
    session.output_count = declaration.output_count;
    session.diagnostic_count = declaration.diagnostic_count;
    session.is_open = !refusal && fits(session.output_count, GL_WIRE_MAX_OUTPUTS) &&
                      fits(session.diagnostic_count, GL_WIRE_MAX_DIAGNOSTICS);

    discard_input();
    begin_answer(WELCOME, tag);
    put_u8(GL_WIRE_VERSION);
    put_u8(GRIDLOOP_VERSION);
    put_u8((uint8_t)sizeof(gl_real));
    put_u32(gl_port_ticks_per_second());
    put_u32(GL_DIGEST_CHANNELS);
    put_u32(GL_DIGEST_SIGMAS);
    put_u32(GL_DIGEST_PERIOD);
    put_u32(GL_DIGEST_PARAMETERS);
    put_u32(GL_DIGEST_OPTIONS);
    put_u32(GL_DIGEST_NAMES);
    put_u32(GL_DIGEST_SOURCE);
    put_u32(GL_WIRE_MAX_OUTPUTS);
    put_u32(GL_WIRE_MAX_DIAGNOSTICS);
    put_u32(GL_WIRE_MAX_EVENTS);
    put_u32((uint32_t)session.output_count);
    put_u32((uint32_t)session.diagnostic_count);
    put_u8(session.is_open ? READY : refusal ? REFUSED : NO_ROOM);
    if (refusal) put_text(refusal, LONGEST_MESSAGE);
    if (session.is_open) {
        put_u8(declaration.detects);
        put_u32(GL_MODEL_OPTIONS);
        put_flags(gl_model_setup.option_was_read, GL_MODEL_OPTIONS);
        put_names(declaration.outputs, session.output_count);
        put_names(declaration.diagnostics, session.diagnostic_count);
    }
    end_answer();
}

static void clear_estimate(gl_estimate *estimate) {
    memset(&found, 0, sizeof found);
    fill(found.values, session.output_count, (gl_real)NAN);
    fill(found.sigmas, session.output_count, (gl_real)NAN);
    fill(found.diagnostics, session.diagnostic_count, (gl_real)NAN);
    memset(estimate, 0, sizeof *estimate);
    estimate->values = found.values;
    estimate->sigmas = found.sigmas;
    estimate->diagnostics = found.diagnostics;
    estimate->suspects = found.suspects;
    estimate->wrong_branches = found.wrong_branches;
    estimate->wrong_parameters = found.wrong_parameters;
}

static void send_estimate(uint32_t tag, const gl_estimate *estimate, uint32_t ticks) {
    uint8_t parts = 0;
    if (estimate->alarm) parts |= ALARM;
    if (estimate->topology_alarm) parts |= TOPOLOGY_ALARM;
    if (estimate->model_alarm) parts |= MODEL_ALARM;
    if (any_number(found.sigmas, session.output_count)) parts |= SIGMAS;
    if (any_number(found.diagnostics, session.diagnostic_count)) parts |= DIAGNOSTICS;
    if (any_flag(found.suspects, GL_MODEL_CHANNELS)) parts |= FINDINGS;
    if (any_flag(found.wrong_branches, GL_MODEL_BRANCHES)) parts |= FINDINGS;
    if (any_flag(found.wrong_parameters, GL_MODEL_PARAMETERS)) parts |= FINDINGS;
    if (estimate->status != GL_OK || estimate->message) parts |= STATUS;

    begin_answer(ESTIMATE, tag);
    put_u32(ticks);
    put_u8(parts);
    put_reals(found.values, session.output_count);
    if (parts & SIGMAS) put_reals(found.sigmas, session.output_count);
    if (parts & DIAGNOSTICS) put_reals(found.diagnostics, session.diagnostic_count);
    if (parts & FINDINGS) {
        put_flags(found.suspects, GL_MODEL_CHANNELS);
        put_flags(found.wrong_branches, GL_MODEL_BRANCHES);
        put_flags(found.wrong_parameters, GL_MODEL_PARAMETERS);
    }
    if (parts & STATUS) {
        put_u32((uint32_t)estimate->status);
        put_text(estimate->message, LONGEST_MESSAGE);
    }
    end_answer();
}

static gl_real seconds(int64_t nanoseconds) { return (gl_real)nanoseconds / (gl_real)1e9; }

static void step(uint32_t tag, gl_frame *frame) {
    gl_estimate estimate;
    clear_estimate(&estimate);
    frame->time = seconds(frame->time_ns);
    frame->dt = session.has_stepped ? seconds(frame->time_ns - session.time_ns) : 0;
    session.has_stepped = true;
    session.sequence = frame->sequence;
    session.time_ns = frame->time_ns;

    /* Through a volatile pointer, or link-time optimization could move work out of the timing. */
    void (*volatile const call)(const gl_frame *, gl_estimate *) = gl_step;
    const uint32_t began = gl_port_ticks();
    call(frame, &estimate);
    const uint32_t ticks = gl_port_ticks() - began;

    discard_input();
    send_estimate(tag, &estimate, ticks);
}

static void answer_frame(uint32_t tag) {
    gl_frame frame;
    if (get_u32() != session.id || !session.is_open) {
        send_state(tag, NO_SESSION);
    } else if (!get_frame(&frame)) {
        send_state(tag, MALFORMED);
    } else if (frame.sequence <= session.sequence || frame.time_ns < session.time_ns) {
        send_state(tag, OUT_OF_ORDER);
    } else {
        step(tag, &frame);
    }
}

/* ---- The controller's requests ---- */

#ifdef GL_MODEL_HAS_CONTROLLER

static void start_controller(uint32_t tag) {
    const gl_setup *const setup = &gl_model_control_setup;
    gl_control_declaration declaration;
    memset(&declaration, 0, sizeof declaration);
    for (int i = 0; i < GL_MODEL_CONTROL_OPTIONS; i++) setup->option_was_read[i] = false;
    const char *refusal = gl_control_init(setup, &gl_model_plant, &declaration);

    session.control.has_begun = true;
    session.control.input_count = declaration.input_count;
    session.control.output_count = declaration.output_count;
    session.control.is_ready = !refusal && fits(declaration.input_count, GL_WIRE_MAX_OUTPUTS) &&
                               fits(declaration.output_count, GL_MODEL_SET_POINTS);

    discard_input();
    begin_answer(CONTROL_WELCOME, tag);
    put_u32(GL_DIGEST_CONTROL_PARAMETERS);
    put_u32(GL_DIGEST_CONTROL_OPTIONS);
    put_u32(GL_DIGEST_CONTROL_SET_POINTS);
    put_u32(GL_DIGEST_CONTROL_SOURCE);
    put_u32((uint32_t)declaration.input_count);
    put_u32((uint32_t)declaration.output_count);
    put_u8(session.control.is_ready ? READY : refusal ? REFUSED : NO_ROOM);
    if (refusal) put_text(refusal, LONGEST_MESSAGE);
    if (session.control.is_ready) {
        put_u32(GL_MODEL_CONTROL_OPTIONS);
        put_flags(setup->option_was_read, GL_MODEL_CONTROL_OPTIONS);
        put_names(declaration.inputs, declaration.input_count);
        put_names(declaration.outputs, declaration.output_count);
    }
    end_answer();
}

static void answer_control_hello(uint32_t tag) {
    if (get_u32() != session.id || !session.is_open) {
        send_state(tag, NO_SESSION);
    } else if (in.is_bad || in.position != in.length) {
        send_state(tag, MALFORMED);
    } else if (session.control.has_begun) { /* a copy, which must not erase the state unseen */
        send_state(tag, OUT_OF_ORDER);
    } else {
        start_controller(tag);
    }
}

static void step_controller(uint32_t tag, const gl_real *inputs) {
    static gl_real values[ROOM(GL_MODEL_SET_POINTS)];
    gl_command command;
    memset(&command, 0, sizeof command);
    fill(values, session.control.output_count, (gl_real)NAN);
    command.values = values;
    gl_control_frame frame;
    memset(&frame, 0, sizeof frame);
    frame.time_ns = session.time_ns;
    frame.time = seconds(session.time_ns);
    frame.dt = session.control.sequence ? seconds(session.time_ns - session.control.time_ns) : 0;
    frame.values = inputs;
    session.control.sequence = session.sequence;
    session.control.time_ns = session.time_ns;

    void (*volatile const call)(const gl_control_frame *, gl_command *) = gl_control_step;
    const uint32_t began = gl_port_ticks();
    call(&frame, &command);
    const uint32_t ticks = gl_port_ticks() - began;

    discard_input();
    begin_answer(COMMAND, tag);
    put_u32(ticks);
    put_u8(command.failure ? FAILURE : command.idle ? IDLE : VALUES);
    if (command.failure) {
        put_text(command.failure, LONGEST_MESSAGE);
    } else if (!command.idle) {
        put_reals(values, session.control.output_count);
    }
    end_answer();
}

static void answer_control(uint32_t tag) {
    if (get_u32() != session.id || !session.control.is_ready) {
        send_state(tag, NO_SESSION);
        return;
    }
    const uint32_t sequence = get_u32();
    gl_real *const inputs = found.values; /* free, since the estimate has been sent */
    get_reals(inputs, session.control.input_count);
    if (in.is_bad || in.position != in.length) {
        send_state(tag, MALFORMED);
    } else if (sequence != session.sequence || sequence == session.control.sequence) {
        send_state(tag, OUT_OF_ORDER);
    } else {
        step_controller(tag, inputs);
    }
}

#endif

/* ---- Telling the requests apart ---- */

static void answer_packet(void) {
    if (in.is_bad || in.block_left || in.length < HEAD_SIZE + CRC_SIZE || in.crc != CRC_RESIDUE) {
        /* Only once, or a line with an echo would carry complaints about complaints for ever. */
        if (!in.has_complained) send_state(0, DAMAGED);
        in.has_complained = true;
        return;
    }
    in.length -= CRC_SIZE;
    const uint8_t type = get_u8();
    const uint32_t tag = get_u32();
    if (type >= 0x80) return; /* the echo of an answer */
    in.has_complained = false;
    switch (type) {
    case HELLO: answer_hello(tag); break;
    case PROBE: send_state(tag, PROBED); break;
    case FRAME: answer_frame(tag); break;
#ifdef GL_MODEL_HAS_CONTROLLER
    case CONTROL_HELLO: answer_control_hello(tag); break;
    case CONTROL: answer_control(tag); break;
#endif
    default: send_state(tag, UNKNOWN);
    }
}

/* ---- Receiving ---- */

static void keep(uint8_t byte) {
    if (in.length == sizeof buffer) {
        in.is_bad = true;
        return;
    }
    buffer[in.length++] = byte;
    in.crc = crc_after(in.crc, byte);
}

/* Undoes COBS for one byte, which is not zero. */
static void decode(uint8_t byte) {
    if (!in.has_begun) {
        in.length = 0;
        in.position = 0;
        in.crc = CRC_START;
        in.block_left = 0;
        in.zero_follows = false;
        in.is_bad = false;
        in.has_begun = true;
    }
    if (in.block_left) {
        keep(byte);
        in.block_left--;
    } else {
        if (in.zero_follows) keep(0);
        in.block_left = (uint8_t)(byte - 1);
        in.zero_follows = in.block_left != LONGEST_BLOCK;
    }
}

void gl_wire_start(void) {
    memset(&in, 0, sizeof in);
    memset(&session, 0, sizeof session);
    send_state(0, STARTED);
}

bool gl_wire_poll(void) {
    /* The limit gives the caller its turn, even if bytes never stop coming. */
    for (size_t count = 0; count < sizeof buffer; count++) {
        const int byte = gl_port_read();
        if (byte < 0) return count > 0;
        if (byte == 0) {
            in.is_skipped = false;
            if (!in.has_begun) continue;
            in.has_begun = false;
            answer_packet();
            break;
        }
        if (!in.is_skipped) decode((uint8_t)byte);
    }
    return true;
}
