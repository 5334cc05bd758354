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
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

using Ints = i32 __attribute__((vector_size(kVectorBytes)));
using Halves = u32 __attribute__((vector_size(kVectorBytes)));
using Floats = float __attribute__((vector_size(kVectorBytes)));
using Longs = u64 __attribute__((vector_size(kVectorBytes)));
using Doubles = double __attribute__((vector_size(kVectorBytes)));

// The operations that compilers do not find from plain code.
#if defined(__AVX2__)
HH_STEP Longs low_products(Longs a, Longs b) { return Longs(_mm256_mul_epu32(__m256i(a), __m256i(b))); }
HH_STEP Halves weave(Longs even, Longs odd) { return Halves(_mm256_blend_epi32(__m256i(even), __m256i(odd), 0xAA)); }
HH_STEP u32 signs(Ints x) { return u32(_mm256_movemask_ps(__m256(x))); }
HH_STEP u32 signs(Doubles x) { return u32(_mm256_movemask_pd(x)); }
HH_STEP Doubles front_half(Floats x) { return _mm256_cvtps_pd(_mm256_castps256_ps128(x)); }
HH_STEP Doubles back_half(Floats x) { return _mm256_cvtps_pd(_mm256_extractf128_ps(x, 1)); }
#else
#if defined(__SSE2__)
HH_STEP Longs low_products(Longs a, Longs b) { return Longs(_mm_mul_epu32(__m128i(a), __m128i(b))); }
#else
HH_STEP Longs low_products(Longs a, Longs b) { return (a & 0xffffffffU) * (b & 0xffffffffU); }
#endif
HH_STEP Halves weave(Longs even, Longs odd) { return Halves((even & 0xffffffffU) | (odd & ~0xffffffffULL)); }
HH_STEP u32 signs(Ints x) { return u32{x[0] < 0} | u32{x[1] < 0} << 1U | u32{x[2] < 0} << 2U | u32{x[3] < 0} << 3U; }
HH_STEP u32 signs(Doubles x) { return u32{x[0] < 0} | u32{x[1] < 0} << 1U; }
HH_STEP Doubles front_half(Floats x) { return Doubles{x[0], x[1]}; }
HH_STEP Doubles back_half(Floats x) { return Doubles{x[2], x[3]}; }
#endif

HH_STEP Longs times(Longs x, u64 factor) {
#if defined(__AVX512DQ__)
  return x * factor;
#else
  const Longs low = Longs{} + factor, high = Longs{} + (factor >> 32U);
  return low_products(x, low) + ((low_products(x >> 32U, low) + low_products(x, high)) << 32U);
#endif
}

// 64 bits for each lane. Even and odd lanes stand apart, so that their halves weave with no shuffle.
struct Words {
  Longs even, odd;

  HH_STEP Words operator+(Words other) const { return {even + other.even, odd + other.odd}; }
  HH_STEP Words operator^(Words other) const { return {even ^ other.even, odd ^ other.odd}; }
  HH_STEP Words operator>>(u32 bits) const { return {even >> bits, odd >> bits}; }
  HH_STEP Words operator*(u64 factor) const { return {times(even, factor), times(odd, factor)}; }
};

struct Times {
  Doubles front, back;
};

struct Many {
  static constexpr int kWidth = kVectorBytes / 4;
  using Int = Ints;
  using Half = Halves;
  using Real = Floats;
  using Word = Words;
  using Time = Times;
  template <class T>
  struct Rows {
    Int starts;
    Span<T> all;
    i64 size;
  };

  static HH_STEP Int mask(Int holds) { return holds; }
  static HH_STEP Int pick(Int mask, Int yes, Int no) { return mask < 0 ? yes : no; }
  static HH_STEP Int all(i64 value) { return Int{} + i32(value); }
  static HH_STEP Int below(Half half, Int bound) {
    const Longs even = low_products(Longs(half), Longs(bound));
    return Int(weave(even >> 32U, low_products(Longs(half) >> 32U, Longs(bound) >> 32U)));
  }
  static HH_STEP Half low(Word word) { return weave(word.even, word.odd << 32U); }
  static HH_STEP Half high(Word word) { return weave(word.even >> 32U, word.odd); }
  static HH_STEP Real real(Int value) { return __builtin_convertvector(value, Real); }
  static HH_STEP Int bits(Real value) { return Int(value); }
  static HH_STEP Real from_bits(Int value) { return Real(value); }
  static HH_STEP Time later(Time clock, Real wait) {
    return {clock.front + front_half(wait), clock.back + back_half(wait)};
  }
  static HH_STEP u32 halted(Time clock, Time until, Int actors) {
    return signs(until.front - clock.front) | signs(until.back - clock.back) << u32{kWidth / 2} | signs(actors - 1);
  }

  static HH_STEP i32 get(const Int& from, int lane) { return from[lane]; }
  static HH_STEP u32 get(const Half& from, int lane) { return from[lane]; }
  static HH_STEP u64 get(const Word& from, int lane) { return (lane % 2 == 0 ? from.even : from.odd)[lane / 2]; }
  static HH_STEP double get(const Time& from, int lane) {
    return (lane < kWidth / 2 ? from.front : from.back)[lane % (kWidth / 2)];
  }
  // A plain store: to set one element, a compiler would load, blend and store the whole vector.
  template <class T>
  static HH_STEP void poke(void* vector, int index, T value) {
    __builtin_memcpy(static_cast<char*>(vector) + (index * sizeof value), &value, sizeof value);
  }
  static HH_STEP void put(Int& to, int lane, i64 value) { poke(&to, lane, i32(value)); }
  static HH_STEP void put(Real& to, int lane, double value) { poke(&to, lane, float(value)); }
  static HH_STEP void put(Word& to, int lane, u64 value) { poke(lane % 2 == 0 ? &to.even : &to.odd, lane / 2, value); }
  static HH_STEP void put(Time& to, int lane, double value) { poke(&to, lane, value); }

  template <class T>
  static HH_STEP void aim(Rows<T>& rows, int lane, const Buffer& buffer, i64 slot) {
    rows.all = whole<T>(buffer), rows.size = buffer.width;
    put(rows.starts, lane, buffer.rows > 1 ? slot * buffer.width : 0);
  }

  // Elements leave a vector faster through memory than one by one from its register.
  struct Spilled {
    alignas(Int) u32 lanes[kWidth];
    HH_STEP explicit Spilled(Int vector) {
      __builtin_memcpy(lanes, &vector, sizeof vector);
      asm("" : "+m"(lanes));
    }
  };

  template <class T>
  static HH_STEP Int gather(const Span<T>& shared, Int index) {
    const Spilled at(index);
    const u32* i = at.lanes;
#if defined(__AVX2__)
    return Int{shared[i[0]], shared[i[1]], shared[i[2]], shared[i[3]], shared[i[4]], shared[i[5]], shared[i[6]], shared[i[7]]};
#else
    return Int{shared[i[0]], shared[i[1]], shared[i[2]], shared[i[3]]};
#endif
  }
  template <class T>
  static HH_STEP Int place(const Rows<T>& rows, Int index) {
    HH_CHECK(signs(Int(Half(index) >= u32(rows.size))) == 0);
    return rows.starts + index;
  }
  template <class T>
  static HH_STEP Int gather(const Rows<T>& rows, Int index) { return gather(rows.all, place(rows, index)); }
  template <class T>
  static HH_STEP void scatter(const Rows<T>& rows, Int index, Int value) {
    const Spilled at(place(rows, index)), values(value);
    const Span<T> all = rows.all;
#pragma GCC unroll 8
    for (int lane = 0; lane < kWidth; ++lane) all[at.lanes[lane]] = T(values.lanes[lane]);
  }
};

}  // namespace
}  // namespace hh
#endif
