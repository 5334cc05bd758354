// The arithmetic of scalar.h for a vector of lanes, in the compiler's own vector types.
#ifndef HHJAX_SIMD_H
#define HHJAX_SIMD_H

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#include "../scalar.h"

namespace hh {
namespace {

// AVX-512 is used at this width too: loads and stores by lane set the pace, not the arithmetic.
#if defined(__AVX2__)
inline constexpr int kVectorBytes = 32;
#else
inline constexpr int kVectorBytes = 16;
#endif

using Ints = i32 __attribute__((vector_size(kVectorBytes)));
using Halves = u32 __attribute__((vector_size(kVectorBytes)));
using Floats = float __attribute__((vector_size(kVectorBytes)));
using Longs = u64 __attribute__((vector_size(kVectorBytes)));
using Doubles = double __attribute__((vector_size(kVectorBytes)));

// The operations that compilers do not find from plain code.
#if defined(__AVX2__)
HH_STEP Longs low_products(Longs a, Longs b) {
  return Longs(_mm256_mul_epu32(__m256i(a), __m256i(b)));
}
HH_STEP Halves weave(Longs even, Longs odd) {
  return Halves(_mm256_blend_epi32(__m256i(even), __m256i(odd), 0xAA));
}
HH_STEP u32 signs(Ints x) { return u32(_mm256_movemask_ps(__m256(x))); }
HH_STEP u32 signs(Doubles x) { return u32(_mm256_movemask_pd(x)); }
HH_STEP Doubles front_half(Floats x) { return _mm256_cvtps_pd(_mm256_castps256_ps128(x)); }
HH_STEP Doubles back_half(Floats x) { return _mm256_cvtps_pd(_mm256_extractf128_ps(x, 1)); }
#else
#if defined(__SSE2__)
HH_STEP Longs low_products(Longs a, Longs b) {
  return Longs(_mm_mul_epu32(__m128i(a), __m128i(b)));
}
#else
HH_STEP Longs low_products(Longs a, Longs b) { return (a & 0xffffffffU) * (b & 0xffffffffU); }
#endif
HH_STEP Halves weave(Longs even, Longs odd) {
  return Halves((even & 0xffffffffU) | (odd & ~0xffffffffULL));
}
HH_STEP u32 signs(Ints x) {
  return u32{x[0] < 0} | u32{x[1] < 0} << 1U | u32{x[2] < 0} << 2U | u32{x[3] < 0} << 3U;
}
HH_STEP u32 signs(Doubles x) { return u32{x[0] < 0} | u32{x[1] < 0} << 1U; }
HH_STEP Doubles front_half(Floats x) { return Doubles{x[0], x[1]}; }
HH_STEP Doubles back_half(Floats x) { return Doubles{x[2], x[3]}; }
#endif

HH_STEP Longs times(Longs x, u64 factor) {
#if defined(__AVX512DQ__)
  return x * factor;
#else
  const Longs low = Longs{} + factor;
  const Longs high = Longs{} + (factor >> 32U);
  return low_products(x, low) + ((low_products(x >> 32U, low) + low_products(x, high)) << 32U);
#endif
}

// Gathers, from plain loads. The CPU's own are no faster on AMD, nor on Intel with recent
// microcode.
#if defined(__AVX2__)
template <class T>
HH_STEP Ints fetch(const Span<T>& from, const u32* at) {
  if constexpr (sizeof(T) == 1) {
    __m128i low = _mm_cvtsi32_si128(from[at[0]]);
    __m128i high = _mm_cvtsi32_si128(from[at[4]]);
    low = _mm_insert_epi8(low, from[at[1]], 4);
    high = _mm_insert_epi8(high, from[at[5]], 4);
    low = _mm_insert_epi8(low, from[at[2]], 8);
    high = _mm_insert_epi8(high, from[at[6]], 8);
    low = _mm_insert_epi8(low, from[at[3]], 12);
    high = _mm_insert_epi8(high, from[at[7]], 12);
    return Ints(_mm256_set_m128i(high, low));
  } else if constexpr (sizeof(T) == 2) {
    __m128i low = _mm_cvtsi32_si128(from[at[0]]);
    __m128i high = _mm_cvtsi32_si128(from[at[4]]);
    low = _mm_insert_epi16(low, from[at[1]], 2);
    high = _mm_insert_epi16(high, from[at[5]], 2);
    low = _mm_insert_epi16(low, from[at[2]], 4);
    high = _mm_insert_epi16(high, from[at[6]], 4);
    low = _mm_insert_epi16(low, from[at[3]], 6);
    high = _mm_insert_epi16(high, from[at[7]], 6);
    return Ints(_mm256_set_m128i(high, low));
  } else {
    const auto all = [&](int lane) { return _mm256_set1_epi32(from[at[lane]]); };
    const __m256i low = _mm256_blend_epi32(_mm256_blend_epi32(all(0), all(1), 2),
                                           _mm256_blend_epi32(all(2), all(3), 8), 12);
    const __m256i high = _mm256_blend_epi32(_mm256_blend_epi32(all(4), all(5), 32),
                                            _mm256_blend_epi32(all(6), all(7), 128), 192);
    return Ints(_mm256_blend_epi32(low, high, 240));
  }
}

// A vector for each field, from `record(lane)`.
template <class Record>
HH_STEP Quad<Ints> transposed(const Record& record) {
  const auto pair = [&](int lane) {
    return _mm256_set_m128i(One::recast<__m128i>(record(lane + 4)),
                            One::recast<__m128i>(record(lane)));
  };
  const __m256i p0 = pair(0);
  const __m256i p1 = pair(1);
  const __m256i p2 = pair(2);
  const __m256i p3 = pair(3);
  const __m256i ab01 = _mm256_unpacklo_epi32(p0, p1);
  const __m256i ab23 = _mm256_unpacklo_epi32(p2, p3);
  const __m256i cd01 = _mm256_unpackhi_epi32(p0, p1);
  const __m256i cd23 = _mm256_unpackhi_epi32(p2, p3);
  return {Ints(_mm256_unpacklo_epi64(ab01, ab23)), Ints(_mm256_unpackhi_epi64(ab01, ab23)),
          Ints(_mm256_unpacklo_epi64(cd01, cd23)), Ints(_mm256_unpackhi_epi64(cd01, cd23))};
}
#else
template <class T>
HH_STEP Ints fetch(const Span<T>& from, const u32* at) {
  return Ints{from[at[0]], from[at[1]], from[at[2]], from[at[3]]};
}

template <class Record>
HH_STEP Quad<Ints> transposed(const Record& record) {
  const Quad<i32>& p = record(0);
  const Quad<i32>& q = record(1);
  const Quad<i32>& r = record(2);
  const Quad<i32>& s = record(3);
  return {Ints{p.a, q.a, r.a, s.a}, Ints{p.b, q.b, r.b, s.b}, Ints{p.c, q.c, r.c, s.c},
          Ints{p.d, q.d, r.d, s.d}};
}
#endif

HH_STEP Quad<Ints> fetch(const Span<const Quad<i32>>& from, const u32* at) {
  return transposed([&](int lane) -> const Quad<i32>& { return from[at[lane]]; });
}

// 64 bits for each lane. Even and odd lanes stand apart, so that their halves weave with no
// shuffle.
struct Words {
  Longs even;
  Longs odd;

  HH_STEP Words operator+(Words other) const { return {even + other.even, odd + other.odd}; }
  HH_STEP Words operator^(Words other) const { return {even ^ other.even, odd ^ other.odd}; }
  HH_STEP Words operator>>(u32 bits) const { return {even >> bits, odd >> bits}; }
  HH_STEP Words operator*(u64 factor) const { return {times(even, factor), times(odd, factor)}; }
};

struct Times {
  Doubles front;
  Doubles back;
};

struct Many {
  static constexpr int kWidth = kVectorBytes / 4;
  using Int = Ints;
  using Half = Halves;
  using Real = Floats;
  using Word = Words;
  using Time = Times;
  using Sum = Longs;
  template <class T>
  struct Rows {
    Int starts;
    Span<T> all;
    i64 size;
  };

  static HH_STEP Int mask(Int holds) { return holds; }
  static HH_STEP Int pick(Int mask, Int yes, Int no) { return mask < 0 ? yes : no; }
  static HH_STEP bool any(Int mask) { return signs(mask) != 0; }
  static HH_STEP Int guessed(Int mask) { return mask; }
  static HH_STEP Int all(i64 value) { return Int{} + i32(value); }
  static HH_STEP Int below(Half half, Int bound) {
    const Longs even = low_products(Longs(half), Longs(bound));
    return Int(weave(even >> 32U, low_products(Longs(half) >> 32U, Longs(bound) >> 32U)));
  }
  static HH_STEP Half lesser(Half x, Half y) { return x < y ? x : y; }
  static HH_STEP Half low(Word word) { return weave(word.even, word.odd << 32U); }
  static HH_STEP Half high(Word word) { return weave(word.even >> 32U, word.odd); }
  static HH_STEP Real real(Int value) { return __builtin_convertvector(value, Real); }
  static HH_STEP Int bits(Real value) { return Int(value); }
  static HH_STEP Real from_bits(Int value) { return Real(value); }
  static HH_STEP Time later(Time clock, Real wait) {
    return {clock.front + front_half(wait), clock.back + back_half(wait)};
  }
  static HH_STEP Time plus_times(Time sum, Int factor, Time time) {
    const Real small = real(factor);
    return {sum.front + (front_half(small) * time.front),
            sum.back + (back_half(small) * time.back)};
  }
  static HH_STEP u32 halted(Time clock, Time until, Int actors) {
    return signs(until.front - clock.front) | signs(until.back - clock.back) << u32{kWidth / 2} |
           signs(actors - 1);
  }
  static HH_STEP Int halt_signs(Time clock, Time until, Int actors) {
    const Int past = Int(until.front - clock.front) | Int(until.back - clock.back);
    return Int(Longs(past) & (1ULL << 63U)) | (actors - 1);
  }
  static HH_STEP bool any_halted(Time clock, Time until, Int actors) {
    return any(halt_signs(clock, until, actors));
  }

  static HH_STEP i32 get(const Int& from, int lane) { return from[lane]; }
  static HH_STEP u32 get(const Half& from, int lane) { return from[lane]; }
  // The vector has a name because GCC 12's UBSan miscompiles a subscript of `a ? b : c`.
  static HH_STEP u64 get(const Word& from, int lane) {
    const Longs& own = lane % 2 == 0 ? from.even : from.odd;
    return own[lane / 2];
  }
  static HH_STEP double get(const Time& from, int lane) {
    const Doubles& own = lane < kWidth / 2 ? from.front : from.back;
    return own[lane % (kWidth / 2)];
  }
  // A plain store: to set one element, a compiler would load, blend and store the whole vector.
  template <class T>
  static HH_STEP void poke(void* vector, int index, T value) {
    __builtin_memcpy(static_cast<char*>(vector) + (index * sizeof value), &value, sizeof value);
  }
  static HH_STEP void put(Int& to, int lane, i64 value) { poke(&to, lane, i32(value)); }
  static HH_STEP void put(Real& to, int lane, double value) { poke(&to, lane, float(value)); }
  static HH_STEP void put(Word& to, int lane, u64 value) {
    poke(lane % 2 == 0 ? &to.even : &to.odd, lane / 2, value);
  }
  static HH_STEP void put(Time& to, int lane, double value) { poke(&to, lane, value); }

  template <class T>
  static HH_STEP void aim(Rows<T>& rows, int lane, const Buffer& buffer, i64 slot) {
    rows.all = whole<T>(buffer);
    rows.size = row<T>(buffer, slot).size;
    put(rows.starts, lane, buffer.rows > 1 ? slot * rows.size : 0);
  }

  // Elements leave a vector faster through memory than one by one from its register.
  struct Spilled {
    u32 lanes[kWidth];
  };
  static HH_STEP Spilled spill(Int vector) {
    asm("" : "+m"(vector));
    Spilled spilled;
    const volatile u32* stored = reinterpret_cast<const u32*>(&vector);
#pragma GCC unroll 8
    for (int lane = 0; lane < kWidth; ++lane) spilled.lanes[lane] = stored[lane];
    return spilled;
  }

  template <class T>
  static HH_STEP Spilled locate(const Rows<T>& rows, Int index) {
    HH_CHECK(signs(Int(Half(index) >= u32(rows.size))) == 0);
    return spill(rows.starts + index);
  }
  template <class T>
  static HH_STEP auto gather(const Span<T>& shared, Int index) {
    return fetch(shared, spill(index).lanes);
  }
  template <class T>
  static HH_STEP auto gather(const Rows<T>& rows, const Spilled& at) {
    return fetch(rows.all, at.lanes);
  }
  template <class T>
  static HH_STEP auto gather(const Rows<T>& rows, Int index) {
    return gather(rows, locate(rows, index));
  }
  template <class T>
  static HH_STEP void scatter(const Rows<T>& rows, const Spilled& at, Int value) {
    asm("" : "+m"(value));
    const volatile u32* values = reinterpret_cast<const u32*>(&value);
    const Span<T> all = rows.all;
#pragma GCC unroll 8
    for (int lane = 0; lane < kWidth; ++lane) all[at.lanes[lane]] = T(values[lane]);
  }
  template <class T>
  static HH_STEP void scatter(const Rows<T>& rows, Int index, Int value) {
    scatter(rows, locate(rows, index), value);
  }

  static HH_STEP Int load(const Span<i32>& array, i64 first) {
    Int value;
    __builtin_memcpy(&value, array.from(first, kWidth).data, sizeof value);
    return value;
  }
  static HH_STEP void store(const Span<i32>& array, i64 first, Int value) {
    __builtin_memcpy(array.from(first, kWidth).data, &value, sizeof value);
  }
  static HH_STEP Quad<Int> gather_at_bytes(const Span<const Quad<i32>>& from,
                                           const Span<i32>& bytes, i64 first) {
    return transposed([&](int lane) -> const Quad<i32>& {
      return One::at_bytes(from, u32(bytes[first + lane]));
    });
  }
  static HH_STEP Int truncate(Real value) { return __builtin_convertvector(value, Int); }
#if defined(__AVX2__)
  static HH_STEP Int running_sums(Int value) {
    value += Int(Longs(value) << 32U);
    value += Int(_mm256_shuffle_epi32(_mm256_slli_si256(__m256i(value), 8), 0xF0));
    const __m256i ends = _mm256_shuffle_epi32(__m256i(value), 0xFF);
    return value + Int(_mm256_permute2x128_si256(ends, ends, 0x08));
  }
  static HH_STEP Int last(Int value) {
    return Int(_mm256_permutevar8x32_epi32(__m256i(value), __m256i(all(kWidth - 1))));
  }
#else
  static HH_STEP Int running_sums(Int value) {
    value += Int(Longs(value) << 32U);
    return value + (all(value[1]) & Int{0, 0, -1, -1});
  }
  static HH_STEP Int last(Int value) { return all(value[kWidth - 1]); }
#endif
  static HH_STEP Sum products(Int x, Int y) {
    return low_products(Longs(x), Longs(y)) + low_products(Longs(x) >> 32U, Longs(y) >> 32U);
  }
  template <class Vector>
  static HH_STEP i64 total(Vector value) {
    i64 sum = 0;
    for (unsigned lane = 0; lane < sizeof value / sizeof value[0]; ++lane) sum += i64(value[lane]);
    return sum;
  }
  // These two take a word's vectors as its earlier and later lanes, which needs no shuffle.
  static HH_STEP Word consecutive(u64 first, u64 stride) {
    Longs earlier{};
    for (u32 lane = 0; lane < kWidth / 2; ++lane) earlier[lane] = first + (lane * stride);
    return {earlier, earlier + ((kWidth / 2) * stride)};
  }
  static HH_STEP void store_halves(const Span<i32>& array, i64 first, Word word) {
    store(array, first, Int(word.even));
    store(array, first + kWidth, Int(word.odd));
  }
};

}  // namespace
}  // namespace hh
#endif
