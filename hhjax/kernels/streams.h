// Random numbers, as in streams.py.
#ifndef HHJAX_STREAMS_H
#define HHJAX_STREAMS_H

#include "scalar.h"

namespace hh {
namespace {

template <class Word>
HH_STEP Word mix(Word z) {
  z = (z ^ (z >> 30U)) * 0xBF58476D1CE4E5B9ULL;
  z = (z ^ (z >> 27U)) * 0x94D049BB133111EBULL;
  return z ^ (z >> 31U);
}

template <class Stream>
HH_STEP auto next_word(Stream& stream) -> decltype(mix(stream.position)) {
  stream.position = stream.position + stream.stride;
  return mix(stream.position);
}

HH_STEP u64 branch(u64 word, i64 index) {
  return mix(word + (u64(index + 1) * 0x9E3779B97F4A7C15ULL));
}

template <class Half>
HH_STEP Half next_half(Half earlier, Half later) {
  Half x = (earlier + later) * 0x9E3779B1U;
  x = (x ^ (x >> 15U)) * 0x85EBCA77U;
  return x ^ (x >> 16U);
}

template <class P>
HH_STEP typename P::Int exceeds(typename P::Half half, typename P::Int threshold) {
  return P::mask(typename P::Int(half >> 1U) > threshold);
}

// A library's logarithm would differ between machines. This series is good to 3e-8.
template <class P>
HH_STEP typename P::Real exponential(typename P::Half half) {
  constexpr i32 kRootOfHalf = 0x3f3504f3;
  const auto bits = P::bits(P::real(typename P::Int((half >> 1U) | 1U))) - kRootOfHalf;
  const auto x = P::from_bits((bits & 0x7fffff) + kRootOfHalf);
  const auto z = (x - 1.0F) / (x + 1.0F);
  const auto q = z * z;
  const auto series = (((((q * (2.0F / 7)) + (2.0F / 5)) * q) + (2.0F / 3)) * q) + 2.0F;
  return (P::real((bits >> 23) - 31) * -0.69314718F) - (z * series);
}

}  // namespace
}  // namespace hh
#endif
