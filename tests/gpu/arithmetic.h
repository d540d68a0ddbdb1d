// The values of PTX's instructions. Of a register's 64 bits, a reader takes those of its type.

#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

typedef uint64_t Word;

static inline Word extended(Word value, int bits, bool is_signed) {
    int spare = 64 - bits;
    return is_signed ? (Word)((int64_t)(value << spare) >> spare) : value << spare >> spare;
}

static inline Word low_bits(unsigned count) {
    return count < 64 ? ((Word)1 << count) - 1 : ~(Word)0;
}

static inline bool is_less(Word a, Word b, bool is_signed) {
    return is_signed ? (int64_t)a < (int64_t)b : a < b;
}

static inline Word high_product(Word a, Word b, int bits, bool is_signed) {
    if (is_signed) return (__int128)(int64_t)a * (int64_t)b >> bits;
    return (unsigned __int128)a * b >> bits;
}

// The ISA leaves division by zero unspecified, so it gives poison.
static inline Word quotient(Word a, Word b, bool is_signed) {
    if (!b) return ~(Word)0;
    if (!is_signed) return a / b;
    return b == ~(Word)0 ? -a : (Word)((int64_t)a / (int64_t)b);
}

static inline Word shifted_right(Word value, uint32_t count, bool is_signed) {
    if (is_signed) return (int64_t)value >> (count < 63 ? count : 63);
    return count < 64 ? value >> count : 0;
}

static inline unsigned funnel_count(uint32_t count, bool clamps) {
    return !clamps ? count & 31 : count < 32 ? count : 32;
}

static inline Word joined(Word low, Word high) { return high << 32 | (uint32_t)low; }

static inline Word extracted(Word value, uint8_t start, uint8_t length, bool is_signed) {
    if (!length) return 0;
    return extended(shifted_right(value, start, is_signed), length < 64 ? length : 64, is_signed);
}

static inline Word inserted(Word field, Word value, uint8_t start, uint8_t length) {
    if (start >= 64) return value;
    Word mask = low_bits(length) << start;
    return (value & ~mask) | (field << start & mask);
}

static inline Word permuted(Word bytes, Word selectors) {
    Word result = 0;
    for (int place = 0; place < 4; place++, selectors >>= 4) {
        Word byte = bytes >> 8 * (selectors & 7) & 255;
        result |= (selectors & 8 ? (byte >> 7) * 255 : byte) << 8 * place;
    }
    return result;
}

// Floats are computed as doubles. For + - * / and roots, rounding twice then changes nothing.
static inline double real(Word word, int bits) {
    union { Word word; double wide; } as_double = {word};
    union { uint32_t word; float narrow; } as_float = {word};
    return bits == 64 ? as_double.wide : as_float.narrow;
}

// A GPU has one NaN for all results in single precision.
static inline Word word_of(double value, int bits) {
    union { double wide; Word word; } as_double = {value};
    union { float narrow; uint32_t word; } as_float = {value};
    return bits == 64 ? as_double.word : isnan(value) ? 0x7FFFFFFF : as_float.word;
}

static inline double fused(double a, double b, double c, int bits) {
    return bits == 64 ? fma(a, b, c) : fmaf(a, b, c);
}

static inline double extreme(double a, double b, bool is_maximum, bool keeps_nan) {
    if (isnan(a) || isnan(b)) return keeps_nan ? NAN : isnan(a) ? b : a;
    bool is_below = a == b ? signbit(a) != 0 : a < b;
    return is_below != is_maximum ? a : b;
}

static inline int outcome(double a, double b) { return a < b ? 0 : a == b ? 1 : a > b ? 2 : 3; }

static inline double rounded(double value, int mode) {
    if (mode < 2) return mode == 0 ? rint(value) : trunc(value);
    return mode == 2 ? floor(value) : ceil(value);
}

static inline Word to_float(Word value, bool is_signed, int bits) {
    if (bits == 32) return word_of(is_signed ? (float)(int64_t)value : (float)value, 32);
    return word_of(is_signed ? (double)(int64_t)value : (double)value, 64);
}

// It saturates. NaN gives zero, or the top bit alone if either type has 64 bits.
static inline Word to_integer(double whole, int old_bits, int bits, bool is_signed) {
    Word top = extended((Word)1 << (bits - 1), bits, is_signed);
    double bound = ldexp(1, bits - is_signed);
    if (isnan(whole)) return old_bits == 64 || bits == 64 ? top : 0;
    if (whole >= bound) return low_bits(bits - is_signed);
    if (is_signed) return whole <= -bound ? top : (Word)(int64_t)whole;
    return whole <= 0 ? 0 : (Word)whole;
}
