// Runs a decoded program on a grid, one thread at a time. The build defines the names in capitals
// that aren't defined here, from the decoder's own.

#include <fenv.h>
#include <stdlib.h>

#include "arithmetic.h"

enum { OPERATIONS };
enum { SPACES };
enum { FAULTS };
enum { WARP = 32, SEVERAL = -1, FORWARD = -1, BACKWARD = -2 };

typedef struct {
    int32_t operation, bits, is_signed, mode, destination, a, b, c, d, is_first;
} Step;

// What has happened at an address of a writable buffer: who stored to it, counted from one, and
// after how many barriers of its warp. An access is recorded at its first byte alone.
typedef struct {
    int32_t writer;
    uint32_t barriers : 31, is_cached : 1;
} Record;

typedef struct {
    Word memory;  // an offset into the thread's own, if it is private
    Word start, size, space, is_private, is_writable;
    Record *records;
} Segment;

typedef struct {
    const Step *steps;
    const Word *constants;
    const Segment *segments;
    int64_t *instructions, *issued;
    int64_t segment_count, registers, private_bytes, blocks, threads, order, remaining;
    int64_t fault, step, thread, detail;
} Launch;

typedef struct {
    Word *registers;  // and after them its private memory
    int32_t next, number;
    int64_t stretch;  // its instructions since the last vote
    uint32_t members;
    bool flag;
} Thread;

typedef struct {
    Thread threads[WARP];
    Word *memory;
    uint32_t ready, waiting, barriers;
} Warp;

static void *fail(Launch *launch, int fault, Word detail) {
    launch->fault = fault;
    launch->detail = detail;
    return NULL;
}

// Threads take turns here, so a race would go unseen. Storing the same value twice is harmless.
static int conflict(const Warp *warp, const Thread *thread, const Step *step, Record *record,
                    const void *place, Word value) {
    int own = thread->number + 1, first = warp->threads[0].number + 1;
    bool is_neighbour = record->writer >= first && record->writer < first + WARP;
    bool is_foreign = record->writer && record->writer != own
                      && !(is_neighbour && record->barriers != warp->barriers);
    if (step->operation == LOAD) {
        if (step->mode != CACHED) return is_foreign && record->writer != SEVERAL ? RACE : 0;
        record->is_cached = true;
        return record->writer ? STALE : 0;
    }
    if (record->is_cached) return STALE;
    if (step->operation == ATOMIC_ADD) {
        if (is_foreign && record->writer != SEVERAL) return RACE;
        record->writer = SEVERAL;
        return 0;
    }
    if (is_foreign && memcmp(place, &value, step->bits / 8)) return RACE;
    record->writer = is_foreign ? SEVERAL : own;
    record->barriers = warp->barriers;
    return 0;
}

static inline char *memory_of(const Launch *launch, const Thread *thread, const Segment *segment) {
    if (!segment->is_private) return (char *)segment->memory;
    return (char *)(thread->registers + launch->registers) + segment->memory;
}

static inline char *located(Launch *launch, const Warp *warp, const Thread *thread,
                            const Step *step, Word address, Word value, Word alignment) {
    Word space = step->mode == CACHED ? GLOBAL : step->mode;
    Word generic = address - (space > CACHED ? space << 60 : 0);
    Word index = (generic >> SEGMENT_BITS) - 1, size = step->bits / 8;
    if (index >= (Word)launch->segment_count) return fail(launch, OUTSIDE, address);
    const Segment *segment = launch->segments + index;
    Word offset = (generic & low_bits(SEGMENT_BITS)) - segment->start;
    if (offset >= segment->size || offset + size > segment->size)
        return fail(launch, OUTSIDE, address);
    if (space != GENERIC && space != segment->space) return fail(launch, WRONG_SPACE, address);
    if (address & (alignment - 1)) return fail(launch, MISALIGNED, address);
    if (step->operation != LOAD && !segment->is_writable) return fail(launch, READ_ONLY, address);
    char *place = memory_of(launch, thread, segment) + offset;
    if (!segment->records) return place;
    int fault = conflict(warp, thread, step, segment->records + offset, place, value);
    return fault ? fail(launch, fault, address) : place;
}

static inline Word loaded(const char *place, int bits) {
    uint8_t byte; uint16_t half; uint32_t single; Word whole;
    if (bits == 32) return memcpy(&single, place, 4), single;
    if (bits == 64) return memcpy(&whole, place, 8), whole;
    if (bits == 16) return memcpy(&half, place, 2), half;
    return memcpy(&byte, place, 1), byte;
}

static void copy_parameter(const Launch *launch, const Thread *thread, Word target, Word source) {
    const Segment *to = launch->segments + ((target & low_bits(60)) >> SEGMENT_BITS) - 1;
    const Segment *from = launch->segments + ((source & low_bits(60)) >> SEGMENT_BITS) - 1;
    Word size = to->size < from->size ? to->size : from->size;
    memcpy(memory_of(launch, thread, to), memory_of(launch, thread, from), size);
}

#define RAW(operand) (*(step->operand < 0 ? constants + ~step->operand : registers + step->operand))
#define INTEGER(operand) extended(RAW(operand), bits, step->is_signed)
#define REAL(operand) real(RAW(operand), bits)
#define GIVE(value) registers[step->destination] = (value); continue
#define GIVE_REAL(value) GIVE(word_of(value, bits))
#define SIGN ((Word)1 << (bits - 1))
#define LOCATE() located(launch, warp, thread, step, RAW(a) + RAW(b), RAW(c), RAW(d))

// Until the thread waits, ends, fails or has done an atomic operation. Returns the last operation.
static int advance(Launch *launch, Warp *warp, Thread *thread) {
    const Step *steps = launch->steps, *next = steps + thread->next, *step;
    const Word *constants = launch->constants;
    Word *registers = thread->registers, value;
    int64_t count = 0;
    char *place;
    for (;;) {
        step = next++;
        count += step->is_first;
        int bits = step->bits;
        switch (step->operation) {
        case MOVE: GIVE(RAW(a));
        case SELECT: GIVE(RAW(c) & 1 ? RAW(a) : RAW(b));
        case ADD: GIVE(RAW(a) + RAW(b));
        case SUBTRACT: GIVE(RAW(a) - RAW(b));
        case MULTIPLY: GIVE(INTEGER(a) * INTEGER(b));
        case MULTIPLY_ADD: GIVE(INTEGER(a) * INTEGER(b) + RAW(c));
        case MULTIPLY_HIGH: GIVE(high_product(INTEGER(a), INTEGER(b), bits, step->is_signed));
        case DIVIDE: GIVE(quotient(INTEGER(a), INTEGER(b), step->is_signed));
        case REMAINDER:
            value = quotient(INTEGER(a), INTEGER(b), step->is_signed);
            GIVE(INTEGER(b) ? RAW(a) - value * RAW(b) : value);
        case NEGATE: GIVE(-RAW(a));
        case ABSOLUTE: GIVE(RAW(a) & SIGN ? -RAW(a) : RAW(a));
        case MINIMUM: GIVE(is_less(INTEGER(a), INTEGER(b), step->is_signed) ? RAW(a) : RAW(b));
        case MAXIMUM: GIVE(is_less(INTEGER(a), INTEGER(b), step->is_signed) ? RAW(b) : RAW(a));
        case AND: GIVE(RAW(a) & RAW(b));
        case OR: GIVE(RAW(a) | RAW(b));
        case XOR: GIVE(RAW(a) ^ RAW(b));
        case NOT: GIVE(~RAW(a));
        case SHIFT_LEFT: GIVE((uint32_t)RAW(b) < 64 ? RAW(a) << (uint32_t)RAW(b) : 0);
        case SHIFT_RIGHT: GIVE(shifted_right(INTEGER(a), RAW(b), step->is_signed));
        case FUNNEL_LEFT: GIVE(joined(RAW(a), RAW(b)) << funnel_count(RAW(c), step->mode) >> 32);
        case FUNNEL_RIGHT: GIVE(joined(RAW(a), RAW(b)) >> funnel_count(RAW(c), step->mode));
        case LEADING_ZEROS: GIVE(INTEGER(a) ? __builtin_clzll(INTEGER(a)) - (64 - bits) : bits);
        case POPULATION: GIVE(__builtin_popcountll(INTEGER(a)));
        case EXTRACT: GIVE(extracted(INTEGER(a), RAW(b), RAW(c), step->is_signed));
        case INSERT: GIVE(inserted(RAW(a), RAW(b), RAW(c), RAW(d)));
        case PERMUTE: GIVE(permuted(joined(RAW(a), RAW(b)), RAW(c)));
        case COMPARE:
            value = is_less(INTEGER(b), INTEGER(a), step->is_signed);
            GIVE(step->mode >> (INTEGER(a) == INTEGER(b) ? 1 : 2 * value) & 1);
        case RESIZE: GIVE(extended(INTEGER(a), abs(step->mode), step->mode < 0));

        case FLOAT_ADD: GIVE_REAL(REAL(a) + REAL(b));
        case FLOAT_SUBTRACT: GIVE_REAL(REAL(a) - REAL(b));
        case FLOAT_MULTIPLY: GIVE_REAL(REAL(a) * REAL(b));
        case FLOAT_DIVIDE: GIVE_REAL(REAL(a) / REAL(b));
        case FUSED: GIVE_REAL(fused(REAL(a), REAL(b), REAL(c), bits));
        case ROOT: GIVE_REAL(sqrt(REAL(a)));
        case RECIPROCAL: GIVE_REAL(1 / REAL(a));
        case FLOAT_NEGATE: GIVE(RAW(a) ^ SIGN);
        case FLOAT_ABSOLUTE: GIVE(RAW(a) & ~SIGN);
        case COPY_SIGN: GIVE((RAW(a) & SIGN) | (RAW(b) & ~SIGN));
        case FLOAT_MINIMUM: GIVE_REAL(extreme(REAL(a), REAL(b), false, step->mode));
        case FLOAT_MAXIMUM: GIVE_REAL(extreme(REAL(a), REAL(b), true, step->mode));
        case FLOAT_COMPARE: GIVE(step->mode >> outcome(REAL(a), REAL(b)) & 1);
        case ROUND: GIVE_REAL(rounded(REAL(a), step->mode));
        case FLOAT_RESIZE: GIVE(word_of(REAL(a), bits == 32 ? 64 : 32));
        case TO_FLOAT: GIVE(to_float(INTEGER(a), step->is_signed, step->mode));
        case TO_INTEGER: {  // the mode is the float's bits plus the rounding
            int old_bits = step->mode & ~3;
            double whole = rounded(real(RAW(a), old_bits), step->mode & 3);
            GIVE(to_integer(whole, old_bits, bits, step->is_signed));
        }

        case LOAD:
            if (!(place = LOCATE())) break;
            GIVE(extended(loaded(place, bits), bits, step->is_signed));
        case STORE:
            if (!(place = LOCATE())) break;
            memcpy(place, &RAW(c), bits / 8);
            continue;
        case ATOMIC_ADD:
            if (!(place = LOCATE())) break;
            value = loaded(place, bits) + RAW(c);
            registers[step->destination] = loaded(place, bits);
            memcpy(place, &value, bits / 8);
            break;
        case COPY:
            copy_parameter(launch, thread, RAW(a), RAW(b));
            continue;

        case JUMP_IF:
        case JUMP_UNLESS:
            if ((RAW(a) & 1) != (step->operation == JUMP_IF)) continue;
            // fall through
        case JUMP:
            next = steps + step->mode;
            if (count <= launch->remaining) continue;
            fail(launch, ENDLESS, 0);
            break;
        case CALL:  // the link is poison unless the function is active
            if (~registers[step->a]) {
                fail(launch, RECURSION, 0);
                break;
            }
            registers[step->a] = next - steps;
            next = steps + step->mode;
            continue;
        case RETURN:
            next = steps + registers[step->a];
            registers[step->a] = ~(Word)0;
            continue;
        case BALLOT:
        case BARRIER:
            thread->flag = RAW(a) & 1;
            thread->members = RAW(b);
            if (!(thread->members >> (thread - warp->threads) & 1))
                fail(launch, OMITTED, thread->members);
            break;
        case EXIT: break;
        default: fail(launch, TRAPPED, 0);
        }
        break;
    }
    thread->next = next - steps;
    thread->stretch += count;
    launch->instructions[thread->number] += count;
    launch->remaining -= count;
    launch->step = step - steps;
    launch->thread = thread->number;
    return step->operation;
}

#define EACH_LANE(lane, mask) \
    for (uint32_t rest = (mask), lane; rest && (lane = __builtin_ctz(rest), true); rest &= rest - 1)

// Let every group of waiting threads go on that is complete.
static void release(Launch *launch, Warp *warp) {
    uint32_t missing = 0;
    EACH_LANE(lane, warp->waiting) {
        if (warp->ready >> lane & 1) continue;
        const Thread *thread = warp->threads + lane;
        int operation = launch->steps[thread->next - 1].operation;
        uint32_t arrived = 0, ballot = 0;
        EACH_LANE(member, thread->members & warp->waiting) {
            const Thread *other = warp->threads + member;
            if (other->members != thread->members) continue;
            if (launch->steps[other->next - 1].operation == operation) arrived |= 1u << member;
            ballot |= (uint32_t)other->flag << member;
        }
        if (arrived != thread->members) {
            missing = thread->members & ~arrived;
            launch->step = thread->next - 1;
            launch->thread = thread->number;
            continue;
        }
        EACH_LANE(member, arrived) {
            Thread *other = warp->threads + member;
            other->registers[launch->steps[other->next - 1].destination] = ballot;
        }
        warp->ready |= arrived;
        warp->barriers += operation == BARRIER;
    }
    warp->waiting &= ~warp->ready;
    if (warp->waiting && !warp->ready) fail(launch, ABSENT, missing);
}

static Word drawn(Word *state, Word count) {
    *state = *state * 6364136223846793005u + 1442695040888963407u;
    return (*state >> 32) * count >> 32;
}

static int chosen_lane(const Launch *launch, uint32_t ready, Word *random) {
    if (launch->order == BACKWARD) return 31 - __builtin_clz(ready);
    Word skipped = launch->order == FORWARD ? 0 : drawn(random, __builtin_popcount(ready));
    while (skipped--) ready &= ready - 1;
    return __builtin_ctz(ready);
}

static void begin(Launch *launch, Warp *warp, int64_t index) {
    int64_t warps_in_block = (launch->threads + WARP - 1) / WARP;
    int64_t block = index / warps_in_block, first = index % warps_in_block * WARP;
    size_t words = launch->registers + (launch->private_bytes + 7) / 8;
    warp->memory = malloc(WARP * words * sizeof(Word));
    if (!warp->memory) return (void)fail(launch, NO_MEMORY, 0);
    memset(warp->memory, 255, WARP * words * sizeof(Word));
    for (int lane = 0; lane < WARP && first + lane < launch->threads; lane++) {
        Thread *thread = warp->threads + lane;
        Word special[] = {first + lane, launch->threads, block, launch->blocks, lane};
        thread->registers = memcpy(warp->memory + lane * words, special, sizeof special);
        thread->number = block * launch->threads + first + lane;
        warp->ready |= 1u << lane;
    }
}

// Until the warp's next vote or atomic operation.
static void take_turn(Launch *launch, Warp *warp, int64_t index, Word *random) {
    if (!warp->memory) begin(launch, warp, index);
    while (warp->ready && !launch->fault) {
        int lane = chosen_lane(launch, warp->ready, random);
        int operation = advance(launch, warp, warp->threads + lane);
        if (operation == ATOMIC_ADD) return;
        warp->ready &= ~(1u << lane);
        if (operation != EXIT) warp->waiting |= 1u << lane;
    }
    if (launch->fault) return;
    int64_t longest = 0;
    for (Thread *thread = warp->threads; thread < warp->threads + WARP; thread++) {
        if (thread->stretch > longest) longest = thread->stretch;
        thread->stretch = 0;
    }
    launch->issued[index] += longest;
    release(launch, warp);
}

void run(Launch *launch) {
    int64_t count = launch->blocks * ((launch->threads + WARP - 1) / WARP);
    int64_t active = count, turn = 0;
    Warp *warps = calloc(count, sizeof *warps);
    int64_t *queue = malloc(count * sizeof *queue);
    if (!warps || !queue) return free(warps), free(queue), (void)fail(launch, NO_MEMORY, 0);
    for (int64_t index = 0; index < count; index++)
        queue[index] = launch->order == BACKWARD ? count - 1 - index : index;

    fenv_t callers;  // XLA's threads flush subnormal numbers to zero
    fegetenv(&callers);
    fesetenv(FE_DFL_ENV);
    Word random = launch->order * 0x9E3779B97F4A7C15u;
    while (active && !launch->fault) {
        turn = launch->order >= 0 ? (int64_t)drawn(&random, active) : turn % active;
        Warp *warp = warps + queue[turn];
        take_turn(launch, warp, queue[turn], &random);
        if (warp->ready || warp->waiting) {
            turn++;
            continue;
        }
        free(warp->memory);
        warp->memory = NULL;
        memmove(queue + turn, queue + turn + 1, (--active - turn) * sizeof *queue);
    }
    fesetenv(&callers);

    for (int64_t index = 0; index < count; index++) free(warps[index].memory);
    free(warps);
    free(queue);
}
