// The arithmetic of one lane. cpu/simd.h gives the same names to a vector of lanes.
#ifndef HHJAX_SCALAR_H
#define HHJAX_SCALAR_H

#include "buffers.h"

#if defined(__CUDACC__)
#define HH_STEP __device__ __forceinline__
#define HH_COLD __device__ __noinline__
#define HH_INLINE
#else
#define HH_STEP inline __attribute__((always_inline))
#define HH_COLD __attribute__((noinline))
#define HH_INLINE __attribute__((always_inline))  // for a lambda
#endif

// A build that checks bounds defines this to stop unless its argument holds.
#ifndef HH_CHECK
#define HH_CHECK(holds)
#endif

namespace hh {
// No linkage: this is compiled for several instruction sets, and a linker must not merge them.
namespace {

template <class T>
struct Span {
  T* data;
  i64 size;

  HH_STEP T& operator[](i64 index) const {
    HH_CHECK(index >= 0 && index < size);
    return data[index];
  }
  HH_STEP Span from(i64 first, i64 length) const {
    HH_CHECK(first >= 0 && first + length <= size);
    return {data + first, length};
  }
  HH_STEP Span part(i64 index, i64 length) const { return from(index * length, length); }
};

template <class T>
HH_STEP Span<T> whole(const Buffer& buffer) {
  return {static_cast<T*>(buffer.data),
          buffer.rows * buffer.width * buffer.item_bytes / i64{sizeof(T)}};
}

template <class T>
HH_STEP Span<T> row(const Buffer& buffer, i64 slot) {
  const i64 length = buffer.width * buffer.item_bytes / i64{sizeof(T)};
  return whole<T>(buffer).part(buffer.rows > 1 ? slot : 0, length);
}

HH_STEP const Plan& plan_of(const Batch& batch) {
  return whole<const Plan>(batch.buffers[kPlan])[0];
}

HH_STEP const LaneRates& rates_of(const Batch& batch, i64 slot) {
  return whole<const LaneRates>(batch.buffers[kRates])[slot];
}

HH_STEP const Epoch& epoch_of(const Batch& batch, const LaneRates& rates, const Replica& replica) {
  return whole<const Epoch>(batch.buffers[kEpochs])[rates.first_epoch + replica.epoch];
}

struct One {
  static constexpr int kWidth = 1;
  using Int = i32;
  using Half = u32;
  using Real = float;
  using Word = u64;
  using Time = double;
  using Sum = i64;
  template <class T>
  using Rows = Span<T>;

  // A mask is -1 where a comparison holds, and 0 elsewhere.
  static HH_STEP Int mask(bool holds) { return -Int{holds}; }
  static HH_STEP Int pick(Int mask, Int yes, Int no) { return no ^ ((yes ^ no) & mask); }
  static HH_STEP bool any(Int mask) { return mask != 0; }
  // The mask itself. A lone replica's attempts are one chain of loads, so on a CPU this is a
  // branch, which lets the core guess the mask and start on the next attempt.
  static HH_STEP Int guessed(Int mask) {
#if !defined(__CUDACC__)
    if (mask == 0) return 0;
    asm volatile("");
    return -1;
#else
    return mask;
#endif
  }
  static HH_STEP Int all(i64 value) { return Int(value); }
  // An integer in [0, bound) from 32 random bits: the high half of their product.
  static HH_STEP Int below(Half half, Int bound) { return Int((u64{half} * u32(bound)) >> 32U); }
  static HH_STEP Half lesser(Half x, Half y) { return x < y ? x : y; }
  static HH_STEP Half low(Word word) { return Half(word); }
  static HH_STEP Half high(Word word) { return Half(word >> 32U); }
  static HH_STEP Real real(Int value) { return Real(value); }
#if defined(__CUDACC__)
  static HH_STEP Int bits(Real value) { return __float_as_int(value); }
  static HH_STEP Real from_bits(Int value) { return __int_as_float(value); }
#else
  template <class To, class From>
  static HH_STEP To recast(const From& from) {
    To to;
    __builtin_memcpy(&to, &from, sizeof to);
    return to;
  }
  static HH_STEP Int bits(Real value) { return recast<Int>(value); }
  static HH_STEP Real from_bits(Int value) { return recast<Real>(value); }
#endif
  static HH_STEP Time later(Time clock, Real wait) { return clock + double{wait}; }
  static HH_STEP Time plus_times(Time sum, Int factor, Time time) { return sum + (factor * time); }
  // A bit for each lane that is past its time or has no actor.
  static HH_STEP u32 halted(Time clock, Time until, Int actors) {
    return u32{clock > until} | u32{actors == 0};
  }
  static HH_STEP bool any_halted(Time clock, Time until, Int actors) {
    return halted(clock, until, actors) != 0;
  }

  template <class T>
  static HH_STEP T get(const T& value, int /*lane*/) {
    return value;
  }
  template <class T, class V>
  static HH_STEP void put(T& target, int /*lane*/, V value) {
    target = T(value);
  }
  template <class T>
  static HH_STEP void aim(Span<T>& rows, int /*lane*/, const Buffer& buffer, i64 slot) {
    rows = row<T>(buffer, slot);
  }
  // An index in the form that is quickest to use twice.
  template <class T>
  static HH_STEP Int locate(const Span<T>& /*rows*/, Int index) {
    return index;
  }
  template <class T>
  static HH_STEP Int gather(const Span<T>& rows, Int index) {
    return rows[index];
  }
  static HH_STEP Quad<Int> gather(const Span<const Quad<i32>>& rows, Int index) {
    return rows[index];
  }
  template <class T>
  static HH_STEP void scatter(const Span<T>& rows, Int index, Int value) {
    rows[index] = T(value);
  }

  // For leaps, whose lanes are neighbouring items of one array.
  static HH_STEP Int load(const Span<i32>& array, i64 first) { return array[first]; }
  static HH_STEP void store(const Span<i32>& array, i64 first, Int value) { array[first] = value; }
  // The item that lies so many bytes into `from`.
  template <class T>
  static HH_STEP const T& at_bytes(const Span<const T>& from, u32 bytes) {
    HH_CHECK(bytes < from.size * sizeof(T));
    return *reinterpret_cast<const T*>(reinterpret_cast<const char*>(from.data) + bytes);
  }
  static HH_STEP Quad<Int> gather_at_bytes(const Span<const Quad<i32>>& from,
                                           const Span<i32>& bytes, i64 first) {
    return at_bytes(from, u32(bytes[first]));
  }
  static HH_STEP Int truncate(Real value) { return Int(value); }
  static HH_STEP Int running_sums(Int value) { return value; }
  static HH_STEP Int last(Int value) { return value; }  // in every lane
  static HH_STEP Sum products(Int x, Int y) { return Sum{x} * y; }
  static HH_STEP i64 total(i64 value) { return value; }  // over the lanes
  static HH_STEP Word consecutive(u64 first, u64 /*stride*/) { return first; }
  static HH_STEP void store_halves(const Span<i32>& array, i64 first, Word word) {
    array[first] = Int(low(word));
    array[first + 1] = Int(high(word));
  }
};

}  // namespace
}  // namespace hh
#endif
